"""The soak's fleet on its hosts, with TLS and signed policies. All that is done to it is noted."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from math import inf
from pathlib import Path

import psutil
import tomli_w

from benchmarks.soak import network
from benchmarks.soak.daemons import PATIENCE_SECONDS, Daemon, SoakPolicies, wait_for_links
from benchmarks.soak.edits import NAMES, EditedSensor
from benchmarks.soak.plan import NODES, PARENT_OF
from benchmarks.soak.record import (
    EditedRead,
    FileChange,
    Kill,
    Push,
    Read,
    Running,
    Sensor,
    Sighting,
    SoakRecord,
    Survey,
)
from benchmarks.soak.sensors import serving_sensors
from edge_agent.access.holders import Holder, Role
from edge_agent.access.issuing import IssueRequest, issue_all
from edge_agent.client.client import Client, Reading
from edge_agent.errors import FreshedgeError
from edge_agent.fleet.loading import read_fleet
from edge_agent.formats.files import replacing
from edge_agent.policy.model import name_of
from edge_agent.rpc.policy_reports import NodeStatus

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
LARGE = {node: f"{node}-large" for node in NODES}
SMALL = {node: f"{node}-small" for node in NODES}
_FOR_SLOW_LINKS = {
    names[node]: Sensor(node, **_KINDS["quiet"]) for names in (LARGE, SMALL) for node in NODES
}
_UNBUDGETED = [name for name, sensor in SENSORS.items() if sensor.joules_per_day == inf]


class SoakFleet:
    """Threads may share it. A call to a node that is down gives nothing, and raises nothing."""

    def __init__(self, folder: Path, stack: ExitStack, edited: Sequence[EditedSensor]) -> None:
        network.start_router()
        self.hosts = {node: network.Host(number) for number, node in enumerate(NODES, 1)}
        self.sensors = stack.enter_context(serving_sensors(network.ROUTER))
        self.sensors.node_at = {host.address: node for node, host in self.hosts.items()}
        self.sensors.padding_bytes = dict.fromkeys(LARGE.values(), 0)
        self._policies = SoakPolicies()
        self._paths, certs = {node: folder / f"{node}.toml" for node in NODES}, folder / "certs"
        for node in NODES:
            self._write(node, edited)
        issue_all(read_fleet(self._paths["root"]), certs, IssueRequest())
        bounded = {_BOUNDED: PARENT_OF[_BOUNDED]}
        now = time.monotonic()
        self.record = SoakRecord(NODES, bounded, SENSORS | _FOR_SLOW_LINKS, self.sensors.taken, now)
        self.record.files = {node: [FileChange(now, now, _values(edited))] for node in NODES}
        self._daemons, self._clients = dict[str, Daemon](), dict[str, Client]()
        operator = certs / Holder(Role.OPERATOR, "operator").folder
        for node, host in self.hosts.items():
            flag = f"--certs={certs / Holder(Role.NODE, node).folder}"
            daemon = Daemon(self._paths[node], node, flag, enter=host.enter)
            self._daemons[node] = stack.enter_context(daemon)
            client = Client(self._grpc(node), timeout_seconds=PATIENCE_SECONDS, certs=operator)
            self._clients[node] = stack.enter_context(client)
        wait_for_links(self._clients["root"], list(self._daemons.values()))

    def read(self, node: str, sensors: Sequence[str], max_age_seconds: float = inf) -> list[Read]:
        """In one call."""
        began = time.monotonic()
        readings = self._get(node, sensors, max_age_seconds)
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

    def read_edited(self, node: str, max_age_seconds: float = inf) -> list[EditedRead]:
        """Every name that an edited sensor may have, in one call."""
        began = time.monotonic()
        readings = self._get(node, list(NAMES), max_age_seconds)
        ended = time.monotonic()
        reads = [EditedRead(node, r.sensor, began, ended, r.status, r.value) for r in readings]
        self.record.edited_reads.extend(reads)
        return reads

    def reload(self, node: str, edited: Sequence[EditedSensor]) -> None:
        """Edit a node's fleet file. If it is down, this waits until it is back."""
        began = time.monotonic()
        self._write(node, edited)
        while True:
            try:
                self._clients[node].reload()
                break
            except FreshedgeError:
                if time.monotonic() > began + PATIENCE_SECONDS:
                    raise
                time.sleep(0.1)
        self.record.files[node].append(FileChange(began, time.monotonic(), _values(edited)))

    def sample_large(self, node: str, size_bytes: int) -> None:
        """Have a node take a new sample of its large sensor."""
        self.sensors.padding_bytes[LARGE[node]] = size_bytes
        self.read(node, [LARGE[node]], max_age_seconds=0)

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
        running, reads, edited = {}, [], []
        with suppress(FreshedgeError):
            statuses = self._clients["root"].status().nodes
            running = {s.name: _running(s) for s in statuses if not (s.fallback or s.state_fault)}
        # The bounded node goes first, because its read may take a new quiet sample.
        for node in reversed(NODES) if len(running) == len(NODES) else ():
            reads += self.read(node, _UNBUDGETED)
            edited += self.read_edited(node)
        return Survey(healed_at, time.monotonic(), running, reads, edited)

    def _get(self, node: str, sensors: Sequence[str], max_age_seconds: float) -> list[Reading]:
        try:
            return self._clients[node].get_many(sensors, max_age_seconds=max_age_seconds)
        except FreshedgeError:
            return []

    def _write(self, node: str, edited: Sequence[EditedSensor]) -> None:
        """All at once, since the node may be starting."""
        with replacing(self._paths[node]) as file:
            tomli_w.dump(self._document(edited), file)

    def _grpc(self, node: str) -> str:
        return f"{self.hosts[node].address}:7400"

    def _document(self, edited: Sequence[EditedSensor]) -> dict[str, object]:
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
        sensors += [
            {"name": name, "source": f"{self.sensors.url}/{name}", **sensor._asdict()}
            | {"timeout_seconds": PATIENCE_SECONDS}
            | ({"extract": "/number"} if name in LARGE.values() else {})
            for name, sensor in _FOR_SLOW_LINKS.items()
        ]
        sensors += [
            {"name": name, "node": node, "source": f"{self.sensors.url}/{path}"}
            | {"extract": f"/{field}", "timeout_seconds": 1, **_KINDS["live0"]}
            for name, node, path, field in edited
        ]
        keys = [self._policies.public_key]
        return {"epoch_seconds": 0.5, "trusted_keys": keys, "node": nodes, "sensor": sensors}


def _values(edited: Sequence[EditedSensor]) -> dict[str, str]:
    return {sensor.name: sensor.value for sensor in edited}


def _running(status: NodeStatus) -> Running:
    return {"refresh": status.refresh, "replacement": status.replacement}
