"""Cached reads: how many a second, and how slow the slowest are."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.speed import load, servers
from benchmarks.speed.rows import Effort, Rows, Target, in_turns, ratio_row
from benchmarks.speed.servers import Server
from edge_agent.errors import FreshedgeError
from edge_agent.v1.reader_pb2 import GetReadingRequest, GetReadingsRequest

_SENSORS, _BATCH = 1_000, 100
_RATE = "{:,.0f}/s"


def rates(effort: Effort) -> Rows:
    names, seconds = servers.sensor_names(_SENSORS), effort.seconds
    batch = names[:_BATCH]
    singles = _paths(names, 1)
    one, many = GetReadingRequest(sensor=names[0]), GetReadingsRequest(sensors=batch)

    def http(server: Server, paths: list[str]) -> float:
        return load.over_http(server, paths, seconds).per_second

    with ExitStack() as stack:
        nginx, origin = stack.enter_context(servers.nginx())
        empty = stack.enter_context(servers.empty_handlers())
        redis = stack.enter_context(servers.redis())
        node = stack.enter_context(servers.node(origin, _SENSORS))
        for path in singles:
            nginx.get(path)
        load.of_redis(redis, ["MSET", *(w for name in batch for w in (name, servers.VALUE))], 100)
        hits = partial(_all_hits, node, seconds)
        rate = in_turns(
            effort.rounds,
            {
                "grpc": hits(lambda: load.over_grpc(node, "GetReading", one, seconds)),
                "empty grpc": lambda: load.over_grpc(empty, "GetReading", one, seconds),
                "http": hits(lambda: http(node, singles)),
                "empty http": lambda: http(empty, singles),
                "grpc batch": hits(
                    lambda: _BATCH * load.over_grpc(node, "GetReadings", many, seconds)
                ),
                "http batch": hits(lambda: _BATCH * http(node, _paths(names, _BATCH))),
                "nginx": lambda: http(nginx, singles),
                "get": lambda: load.of_redis(redis, ["GET", names[0]], 100_000 * seconds),
                "mget": lambda: _BATCH * load.of_redis(redis, ["MGET", *batch], 20_000 * seconds),
            },
        )
    nginx_alone = "nginx's proxy cache, one at a time"
    for what, ours, peer, theirs, target in [
        ("One read over gRPC", "grpc", "an empty grpcio handler", "empty grpc", Target(0.75)),
        ("One read over HTTP", "http", "an empty aiohttp handler", "empty http", Target(0.7)),
        ("Values, 100 a call over gRPC", "grpc batch", nginx_alone, "nginx", Target(3)),
        ("Values, 100 a call over HTTP", "http batch", nginx_alone, "nginx", Target(3)),
        ("One read over HTTP", "http", "nginx's proxy cache", "nginx", Target()),
        ("One read over gRPC", "grpc", "Redis GET", "get", Target()),
        ("Values, 100 a call over gRPC", "grpc batch", "Redis GET", "get", Target()),
        ("Values, 100 a call over gRPC", "grpc batch", "Redis MGET of 100", "mget", Target()),
    ]:
        yield ratio_row(what, rate[ours], peer, rate[theirs], _RATE, target)


def tail(effort: Effort) -> Rows:
    sensors = min(10_000, effort.most_sensors)
    paths, seconds = _paths(servers.sensor_names(sensors), 1), 2 * effort.seconds

    def p99_ms(measured: Server, other: Server) -> float:
        # They share a core, and the other's epochs are not this one's.
        other.process.suspend()
        try:
            return load.over_http(measured, paths, seconds).p99_ms
        finally:
            other.process.resume()

    with (
        servers.nginx() as (_, origin),
        servers.node(origin, sensors) as running,
        servers.node(origin, sensors, servers.NO_EPOCHS_SECONDS) as still,
    ):
        sides = {"on": partial(p99_ms, running, still), "off": partial(p99_ms, still, running)}
        p99 = in_turns(effort.rounds, sides)
    what = f"The slowest 1% of reads, {sensors:,} sensors"
    yield ratio_row(what, p99["on"], "with epochs off", p99["off"], "{:.2f} ms", Target(most=2))


def _paths(names: list[str], at_a_time: int) -> list[str]:
    batches = (names[first : first + at_a_time] for first in range(0, len(names), at_a_time))
    return [servers.readings_path(batch) for batch in batches]


def _all_hits(node: Server, seconds: int, measure: Callable[[], float]) -> Callable[[], float]:
    """The same measure of values a second, which fails unless the node counted as many hits."""

    def checked() -> float:
        before = _hits(node)
        rate = measure()
        if (counted := _hits(node) - before) < 0.98 * rate * seconds:
            raise FreshedgeError(f"{rate * seconds:,.0f} answers, but only {counted:,.0f} hits")
        return rate

    return checked


def _hits(node: Server) -> float:
    families = text_string_to_metric_families(node.get("/metrics").decode())
    hits = next(family for family in families if family.name == "freshedge_hits")
    return next(sample.value for sample in hits.samples if sample.labels == {"tier": "own"})
