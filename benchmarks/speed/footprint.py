"""A node's memory, and the processor time that it takes when nobody reads."""

import time

from benchmarks.speed import servers
from benchmarks.speed.rows import Effort, Rows, Target, amount_row

_MOST_MB = {1_000: 130, 100_000: 400}


def memory(effort: Effort) -> Rows:
    with servers.nginx() as (_, origin):
        for sensors, most_mb in _MOST_MB.items():
            if sensors <= effort.most_sensors:
                with servers.node(origin, sensors) as node:
                    # Long enough for some epochs, and for the state to be saved.
                    time.sleep(3 * effort.seconds)
                    mb = node.process.memory_info().rss / 1e6
                what = f"Resident memory, {sensors:,} sensors"
                yield amount_row(what, mb, " MB", Target(most=most_mb))


def idle(effort: Effort) -> Rows:
    seconds = effort.rounds * effort.seconds
    with servers.nginx() as (_, origin), servers.node(origin, 100) as node:
        before = sum(node.process.cpu_times())
        time.sleep(seconds)
        share = (sum(node.process.cpu_times()) - before) / seconds
    yield amount_row("An idle node, 100 sensors", 100 * share, "% of a core", Target(most=2))
