"""Adds real daemons under one root in steps, and measures what they cost the root.

Every node has 10 sensors and refreshes one a second. Once a second, each child is asked for its own
10 and for 5 of the node before it. All use TLS and a state folder. Each child takes some 130 MB.
"""

import argparse
import json
import re
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from benchmarks.soak.daemons import Daemon, SoakPolicies, wait_for_links
from benchmarks.soak.sensors import serving_sensors
from edge_agent.access.holders import Holder, Role
from edge_agent.access.issuing import IssueRequest, issue_all
from edge_agent.client.client import Client
from edge_agent.errors import FreshedgeError
from edge_agent.fleet.loading import read_fleet
from freshedge.terminal import progress
from sim_harness.simulation.fleet_file import free_addresses

SENSORS_A_NODE, READ_OF_ANOTHER = 10, 5
CAPACITY = 20
"""Room for all that a child reads, so that it costs its parent pushes and no misses."""
SETTLING_SECONDS = 3


class Star:
    """Node 0 is the root. The others start when they are wanted."""

    def __init__(self, folder: Path, stack: ExitStack, children: int, *, is_bounded: bool) -> None:
        self._stack, self._policies = stack, SoakPolicies()
        self._path, self._certs = folder / "fleet.toml", folder / "certs"
        self._sensors = stack.enter_context(serving_sensors())
        addresses = map(str, free_addresses(2 * (children + 1)))
        below = {"parent": "node0"} | ({"capacity": CAPACITY} if is_bounded else {})
        self._nodes: list[dict[str, Any]] = [
            {"name": f"node{number}", "grpc": next(addresses), "http": next(addresses)}
            | (below if number else {})
            for number in range(children + 1)
        ]
        sensors = [
            {"name": name, "node": node["name"], "source": f"{self._sensors.url}/{name}"}
            for number, node in enumerate(self._nodes)
            for name in sensors_of(number)
        ]
        document = {"trusted_keys": [self._policies.public_key], "node": self._nodes}
        self._path.write_text(tomli_w.dumps(document | {"sensor": sensors}))
        issue_all(read_fleet(self._path), self._certs, IssueRequest())
        self._daemons, self._clients = list[Daemon](), list[Client]()
        self._children_up = 0
        self._reads = Counter[str]()

    def grow_to(self, children: int) -> None:
        """Start more, and wait until all are linked with the root."""
        operator = self._certs / Holder(Role.OPERATOR, "operator").folder
        for node in self._nodes[len(self._daemons) : children + 1]:
            certs = self._certs / Holder(Role.NODE, node["name"]).folder
            flags = f"--certs={certs}", f"--policy=poll:{SENSORS_A_NODE}"
            daemon = Daemon(self._path, node["name"], *flags)
            self._daemons.append(self._stack.enter_context(daemon))
            self._clients.append(self._stack.enter_context(Client(node["grpc"], certs=operator)))
        wait_for_links(self._clients[0], self._daemons)
        self._children_up = children

    def read_until(self, stop: threading.Event) -> None:
        """Once a second at each child."""
        while not stop.wait(1 - time.time() % 1):
            for child in range(1, self._children_up + 1):
                names = sensors_of(child) + sensors_of(child - 1)[:READ_OF_ANOTHER]
                self._reads.update(r.status for r in self._clients[child].get_many(names))

    def measure(self, seconds: float) -> dict[str, object]:
        """The root's memory, and the rest for each second."""
        before, began = self._totals(), time.monotonic()
        time.sleep(seconds)
        after, seconds = self._totals(), time.monotonic() - began
        rates = {name: round((after[name] - before[name]) / seconds, 1) for name in after}
        root_mib = round(self._daemons[0].resident_mib(), 1)
        return {"children": self._children_up, "root_mib": root_mib, "each_second": rates}

    def push(self) -> dict[str, float]:
        """A replacement policy, which leaves the rate of samples as it is."""
        root, model = self._daemons[0], self._policies.new("replacement")
        cpu_seconds, began = root.cpu_seconds(), time.monotonic()
        change = self._policies.push(self._clients[0], model, wait_seconds=600)
        if {outcome.progress for outcome in change.outcomes} != {"accepted"}:
            raise FreshedgeError(f"the push failed: {change.outcomes}")
        return {
            "seconds": round(time.monotonic() - began, 2),
            "root_cpu_seconds": round(root.cpu_seconds() - cpu_seconds, 2),
        }

    def _totals(self) -> dict[str, float]:
        """The kernel's counts for the root's gRPC port hold TLS, but no TCP or IP header."""
        port = self._nodes[0]["grpc"].rpartition(":")[2]
        sockets = subprocess.check_output(["ss", "-tin", "sport", "=", f":{port}"], text=True)

        def total(field: str) -> int:
            return sum(map(int, re.findall(rf"\b{field}:(\d+)", sockets)))

        return {
            "root_cpu_ms": 1000 * self._daemons[0].cpu_seconds(),
            "children_cpu_ms": 1000 * sum(child.cpu_seconds() for child in self._daemons[1:]),
            "bytes_in": total("bytes_received"),
            "bytes_out": total("bytes_acked"),
            "packets_out": total("data_segs_out"),
            "samples": sum(map(len, list(self._sensors.taken.values()))),
            "reads": self._reads.total(),
            "reads_not_fresh": self._reads.total() - self._reads["fresh"],
        }


def sensors_of(node: int) -> list[str]:
    return [f"node{node}-sensor{number}" for number in range(SENSORS_A_NODE)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--children", type=int, nargs="+", default=[0, 1, 10, 25, 50])
    parser.add_argument("--seconds", type=float, default=20, help="of each step's measurement")
    parser.add_argument("--bounded", action="store_true", help="give the children a capacity")
    parser.add_argument("--push", action="store_true", help="time two pushes after the last step")
    flags, stop = parser.parse_args(), threading.Event()
    if (steps := sorted(set(flags.children)))[0] < 0 or not flags.seconds > 0:
        parser.error("--children must be 0 or more, and --seconds above 0")
    with ExitStack() as stack, progress() as report:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="freshedge-")))
        star = Star(folder, stack, steps[-1], is_bounded=flags.bounded)
        reading = stack.enter_context(ThreadPoolExecutor()).submit(star.read_until, stop)
        stack.callback(stop.set)
        for done, children in enumerate(steps):
            report(f"{children} children", done / len(steps))
            star.grow_to(children)
            time.sleep(SETTLING_SECONDS)
            print(json.dumps(star.measure(flags.seconds)), flush=True)
        if flags.push:
            # At the first, each node starts the process that vets its policies.
            print(json.dumps({"first_push": star.push(), "second_push": star.push()}))
        stop.set()
        reading.result()


if __name__ == "__main__":
    try:
        main()
    except FreshedgeError as error:
        sys.exit(str(error))
