"""A node's memory and start, and the processor time that it takes when nobody reads."""

import time

from benchmarks.speed import servers
from benchmarks.speed.rows import Effort, Rows, Target, amount_row
from edge_agent.client.client import Client

_MOST_MB = {1_000: 130, 100_000: 400}


def memory(effort: Effort) -> Rows:
    with servers.nginx() as (_, origin):
        for sensors, most_mb in _MOST_MB.items():
            if sensors <= effort.most_sensors:
                with servers.node(origin, sensors) as node:
                    mb = _most_mb(node, effort.rounds * effort.seconds)
                    reload_seconds = _reload_seconds(node)
                of = f"{sensors:,} sensors"
                yield amount_row(f"Resident memory, {of}", mb, " MB", Target(most=most_mb))
                yield amount_row(f"A start, {of}", node.start_seconds, " s")
                yield amount_row(f"A reload, {of}", reload_seconds, " s")


def _most_mb(node: servers.Server, seconds: int) -> float:
    """Of ten looks a second, while epochs run and the state is saved."""
    sizes = []
    for _ in range(10 * seconds):
        time.sleep(0.1)
        sizes.append(node.process.memory_info().rss / 1e6)
    return max(sizes)


def _reload_seconds(node: servers.Server) -> float:
    with Client(str(node.grpc), timeout_seconds=300) as client:
        began = time.monotonic()
        client.reload()
        return time.monotonic() - began


def idle(effort: Effort) -> Rows:
    seconds = effort.rounds * effort.seconds
    with servers.nginx() as (_, origin), servers.node(origin, 100) as node:
        before = sum(node.process.cpu_times())
        time.sleep(seconds)
        share = (sum(node.process.cpu_times()) - before) / seconds
    yield amount_row("An idle node, 100 sensors", 100 * share, "% of a core", Target(most=2))
