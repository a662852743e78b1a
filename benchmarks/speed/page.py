"""What the node's page costs it, and how long a look at it holds up a reader."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import perf_counter

from benchmarks.speed import servers
from benchmarks.speed.rows import Effort, Rows, amount_row, in_turns, ratio_row
from edge_agent.daemon.api.http.page.listing import PAGE_SENSORS


def page(effort: Effort) -> Rows:
    sensors = effort.most_sensors
    shown = servers.readings_path(servers.sensor_names(PAGE_SENSORS))
    with (
        servers.nginx() as (_, origin),
        servers.node(origin, sensors, servers.NO_EPOCHS_SECONDS) as node,
    ):

        def ms_of(path: str) -> float:
            began = perf_counter()
            node.get(path)
            return 1000 * (perf_counter() - began)

        poll, read = partial(ms_of, "/page/state?sort=name"), partial(ms_of, shown)
        first_ms, slowest_ms = _beside_reads(poll, read)
        ms = in_turns(effort.rounds, {"poll": poll, "read": read})
    of, peer = f"{sensors:,} sensors", f"a read of {PAGE_SENSORS}"
    yield ratio_row(f"A poll of the page, {of}", ms["poll"], peer, ms["read"], "{:.2f} ms")
    yield amount_row(f"The page's first look, by name, {of}", first_ms / 1000, " s")
    yield amount_row("The slowest read during that look", slowest_ms, " ms")


def _beside_reads(look: Callable[[], float], read: Callable[[], float]) -> tuple[float, float]:
    with ThreadPoolExecutor() as pool:
        looking, slowest_ms = pool.submit(look), read()
        while not looking.done():
            slowest_ms = max(slowest_ms, read())
    return looking.result(), slowest_ms
