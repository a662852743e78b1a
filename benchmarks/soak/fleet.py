"""The soak's fleet on its hosts, with TLS and signed policies. All that is done to it is noted."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from math import inf
from pathlib import Path

import psutil
import tomli_w

from benchmarks.soak import network
from benchmarks.soak.daemons import PATIENCE_SECONDS, Daemon, Policies, wait_for_links
from benchmarks.soak.plan import NODES, PARENT_OF
from benchmarks.soak.record import Kill, Push, Read, Record, Running, Sensor, Sighting, Survey
from benchmarks.soak.sensors import serving_sensors
from edge_agent.access.holders import Holder, Role
from edge_agent.access.issuing import Order, issue_all
from edge_agent.client import Client
from edge_agent.errors import FreshedgeError
from edge_agent.fleet.reading import read_fleet
from edge_agent.policy.model import name_of
from edge_agent.policy_reports import NodeStatus

_BOUNDED, _CAPACITY = "bounded", 12
_KINDS: dict[str, dict[str, float]] = {
    **{f"live{number}": {"lifetime_seconds": 2, "energy_j": 0.1} for number in range(4)},
    "budgeted": {"lifetime_seconds": 1, "energy_j": 1, "joules_per_day": 43_200},
    # Its first fetch is its last, so a node that forgets its spending is caught at any time.
    "daily": {"lifetime_seconds": 1, "energy_j": 1, "joules_per_day": 1},
    # It never expires and no policy refreshes it, so only a push brings its new samples.
    "quiet": {"lifetime_seconds": inf, "energy_j": 1e6},
}
SENSORS = {f"{node}-{kind}": Sensor(node, **_KINDS[kind]) for node in NODES for kind in _KINDS}
QUIET = {node: f"{node}-quiet" for node in NODES}
_UNBUDGETED = [name for name, sensor in SENSORS.items() if sensor.joules_per_day == inf]


class Fleet:
    """Threads may share it. A call to a node that is down gives nothing, and raises nothing."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        network.start_router()
        self.hosts = {node: network.Host(number) for number, node in enumerate(NODES, 1)}
        self.sensors = stack.enter_context(serving_sensors(network.ROUTER))
        self._policies = Policies()
        path, certs = folder / "fleet.toml", folder / "certs"
        path.write_text(tomli_w.dumps(self._document()))
        issue_all(read_fleet(path), certs, Order())
        bounded = {_BOUNDED: PARENT_OF[_BOUNDED]}
        self.record = Record(NODES, bounded, SENSORS, self.sensors.taken, time.monotonic())
        self._daemons, self._clients = dict[str, Daemon](), dict[str, Client]()
        operator = certs / Holder(Role.OPERATOR, "operator").folder
        for node, host in self.hosts.items():
            flag = f"--certs={certs / Holder(Role.NODE, node).folder}"
            self._daemons[node] = stack.enter_context(Daemon(path, node, flag, enter=host.enter))
            self._clients[node] = stack.enter_context(Client(self._grpc(node), certs=operator))
        wait_for_links(self._clients["root"], list(self._daemons.values()))

    def read(self, node: str, sensors: Sequence[str], max_age_seconds: float = inf) -> list[Read]:
        """In one call."""
        began = time.monotonic()
        try:
            readings = self._clients[node].get_many(sensors, max_age_seconds=max_age_seconds)
        except FreshedgeError:
            return []
        call = began, time.monotonic(), max_age_seconds
        reads = [
            Read(
                *(node, r.sensor, *call, r.status, r.tier == "sensor", r.value, r.age_seconds),
                sampled_at_wall=r.sampled_at.timestamp() if r.sampled_at else None,
            )
            for r in readings
        ]
        self.record.reads.extend(reads)
        return reads

    def sight(self, node: str) -> bool:
        """Note a node's policies and memory. Gives whether it answered."""
        began, daemon = time.monotonic(), self._daemons[node]
        with suppress(FreshedgeError, psutil.NoSuchProcess):
            process = daemon.process.pid, daemon.resident_mib()
            running = _running(self._clients[node].status().nodes[0])
            self.record.sightings.append(Sighting(node, began, running, *process))
            return True
        return False

    def push(self, decision: str, wait_seconds: float = PATIENCE_SECONDS) -> None:
        """A new policy, to the root. Make one call at a time."""
        model, outcomes = self._policies.new(decision), dict[str, str]()
        with suppress(FreshedgeError):
            change = self._policies.push(self._clients["root"], model, wait_seconds)
            outcomes = {outcome.node: outcome.progress for outcome in change.outcomes}
        self.record.pushes.append(Push(decision, name_of(model), time.monotonic(), outcomes))

    def kill(self, node: str) -> None:
        """With SIGKILL. Raises if it had ended by itself."""
        self._daemons[node].check_running()
        self._daemons[node].kill()
        self.record.kills.append(Kill(node, time.monotonic()))

    def restart(self, node: str) -> None:
        """Look at it as soon as it answers, before its parent can make good what it has lost."""
        self._daemons[node].start()
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.sight(node):
            self._daemons[node].check_running()
            if time.monotonic() > deadline:
                raise FreshedgeError(f"{node} does not come back")
            time.sleep(0.1)
        self.read(node, list(SENSORS))

    def sample_anew(self) -> None:
        """Give each node a sample that those who are away will have to be sent later."""
        for node, sensor in QUIET.items():
            self.read(node, [sensor], max_age_seconds=0)

    def survey(self, healed_at: float) -> Survey:
        """Raises if a node has ended by itself."""
        for daemon in self._daemons.values():
            daemon.check_running()
        running, reads = {}, []
        with suppress(FreshedgeError):
            statuses = self._clients["root"].status().nodes
            running = {s.name: _running(s) for s in statuses if not (s.fallback or s.state_fault)}
        # The bounded node goes first, because its read may take a new quiet sample.
        for node in reversed(NODES) if len(running) == len(NODES) else ():
            reads += self.read(node, _UNBUDGETED)
        return Survey(healed_at, time.monotonic(), running, reads)

    def _grpc(self, node: str) -> str:
        return f"{self.hosts[node].address}:7400"

    def _document(self) -> dict[str, object]:
        nodes = [
            {"name": node, "grpc": self._grpc(node)}
            | ({"parent": PARENT_OF[node]} if node in PARENT_OF else {})
            | ({"capacity": _CAPACITY} if node == _BOUNDED else {})
            for node in NODES
        ]
        sensors = [
            {"name": name, "source": f"{self.sensors.url}/{name}", "timeout_seconds": 1}
            | {key: value for key, value in sensor._asdict().items() if key != "joules_per_day"}
            | ({} if name in _UNBUDGETED else {"joules_per_day": sensor.joules_per_day})
            for name, sensor in SENSORS.items()
        ]
        keys = [self._policies.public_key]
        return {"epoch_seconds": 0.5, "trusted_keys": keys, "node": nodes, "sensor": sensors}


def _running(status: NodeStatus) -> Running:
    return {"refresh": status.refresh, "replacement": status.replacement}
