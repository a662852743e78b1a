"""Swaps policies on three real daemons under steady reads, and watches their memory.

    python -m benchmarks.swap_soak [--swaps 1000]

Every file is new, so each is signed, sent, vetted, loaded and stored by each node. It prints its
figures as JSON, and fails if a read or a swap does, or if memory is not flat.
"""

import argparse
import json
import sys
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.soak.checks import MOST_GROWTH_MIB
from benchmarks.soak.daemons import Daemon, SoakPolicies, wait_for_links
from benchmarks.soak.sensors import serving_sensors
from edge_agent.client.client import Client
from edge_agent.errors import FreshedgeError
from edge_agent.limits import MAX_LEDGER_ENTRIES
from freshedge.terminal import progress
from sim_harness.simulation.fleet_file import free_addresses

PARENTS = {"root": None, "middle": "root", "leaf": "middle"}
SENSORS = [f"sensor-{number}" for number in range(20)]
READ_EVERY_SECONDS = 0.02
FULL_AFTER_SWAPS = MAX_LEDGER_ENTRIES
"""Until then the ledger grows. Memory is judged from the first quarter past that."""


@contextmanager
def fleet(folder: Path, public_key: str) -> Iterator[list[dict[str, Any]]]:
    """A chain of daemons with state folders. The leaf is bounded, so both policies decide."""
    addresses = map(str, free_addresses(2 * len(PARENTS)))
    nodes: list[dict[str, Any]] = [
        {"name": name, "grpc": next(addresses), "http": next(addresses)}
        | ({"parent": parent} if parent else {})
        for name, parent in PARENTS.items()
    ]
    nodes[-1]["capacity"] = len(SENSORS) - 2
    with ExitStack() as stack:
        url = stack.enter_context(serving_sensors()).url
        sensors = [{"name": name, "node": "leaf", "source": f"{url}/{name}"} for name in SENSORS]
        document = {"epoch_seconds": 0.1, "trusted_keys": [public_key]}
        path = folder / "fleet.toml"
        path.write_text(tomli_w.dumps(document | {"node": nodes, "sensor": sensors}))
        daemons = [stack.enter_context(Daemon(path, name)) for name in PARENTS]
        with Client(nodes[0]["grpc"]) as root:
            wait_for_links(root, daemons)
        yield nodes


def read_steadily(address: str, stop: threading.Event) -> tuple[int, int]:
    """Gives how many reads were made, and how many raised or were not fresh."""
    reads = fresh = 0
    with Client(address) as client:
        while not stop.wait(READ_EVERY_SECONDS):
            reads += len(SENSORS)
            with suppress(FreshedgeError):
                fresh += sum(reading.status == "fresh" for reading in client.get_many(SENSORS))
    return reads, reads - fresh


def metrics(node: dict[str, Any]) -> dict[str, float]:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{node['http']}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return {
        " ".join([sample.name, *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


def swap_often(nodes: list[dict[str, Any]], policies: SoakPolicies, swaps: int) -> dict[str, Any]:
    """Pushes the shipped policies in turn, under ever new hashes. Each tenth swap undoes one."""
    seconds, memory_mib = [], {node["name"]: list[float]() for node in nodes}
    with Client(nodes[0]["grpc"]) as operator, progress() as report:
        for swap in range(1, swaps + 1):
            model, began = policies.new("replacement" if swap % 2 else "refresh"), time.monotonic()
            change = policies.push(operator, model) if swap % 10 else operator.roll_back_policy()
            seconds.append(time.monotonic() - began)
            if {outcome.progress for outcome in change.outcomes} != {"accepted"}:
                sys.exit(f"swap {swap} failed: {change.outcomes}")
            for node in nodes if swap in {swaps * quarter // 4 for quarter in (1, 2, 3, 4)} else ():
                resident_bytes = metrics(node)["freshedge_process_resident_memory_bytes"]
                memory_mib[node["name"]].append(round(resident_bytes / 2**20, 1))
            report("swapping", swap / swaps)
        if fallbacks := [node.fallback for node in operator.status().nodes if node.fallback]:
            sys.exit(f"a policy failed: {fallbacks}")
    by_node = {
        node["name"]: {
            "accepted": int(metrics(node)["freshedge_policy_pushes_total accepted"]),
            "memory_mib_by_quarter": memory_mib[node["name"]],
        }
        for node in nodes
    }
    return {"swaps": swaps, "median_swap_seconds": round(median(seconds), 3), "nodes": by_node}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--swaps", type=int, default=1000)
    swaps, policies, stop = parser.parse_args().swaps, SoakPolicies(), threading.Event()
    with (
        TemporaryDirectory(prefix="freshedge-") as folder,
        fleet(Path(folder), policies.public_key) as nodes,
        ThreadPoolExecutor() as pool,
    ):
        readers = [pool.submit(read_steadily, node["grpc"], stop) for node in nodes]
        try:
            figures = swap_often(nodes, policies, swaps)
        finally:
            stop.set()
        reads, failed = map(sum, zip(*(reader.result() for reader in readers), strict=True))
    print(json.dumps(figures | {"reads": reads, "failed_reads": failed}))
    full = [quarter for quarter in range(4) if swaps * (quarter + 1) / 4 >= FULL_AFTER_SWAPS]
    memories = [node["memory_mib_by_quarter"] for node in figures["nodes"].values()]
    if failed or (full and any(mib[-1] > mib[full[0]] + MOST_GROWTH_MIB for mib in memories)):
        sys.exit("a read failed, or memory grew")


if __name__ == "__main__":
    main()
