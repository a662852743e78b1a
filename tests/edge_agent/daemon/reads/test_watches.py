import asyncio
from contextlib import closing

import grpc
import pytest

from edge_agent.client.client import Client
from edge_agent.daemon.reads import watches
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, STATUS_UNKNOWN, WatchRequest
from edge_agent.v1.reader_pb2_grpc import ReaderServiceStub
from tests.daemons import PATIENCE_SECONDS, until


def watch(node, *names, max_age=None):
    """A watch whose reader closes its side at once, as grpcurl does."""
    request = WatchRequest(sensors=names, max_age_seconds=max_age)
    return ReaderServiceStub(node.channel).Watch(iter([request]), timeout=PATIENCE_SECONDS)


async def news(stream, count=1):
    readings = []
    while len(readings) < count:
        readings += (await stream.read()).readings
    return sorted((reading.sensor, reading.status, reading.value_json) for reading in readings)


def pass_epoch(node, now):
    node.clock.move_to(now)
    node.node.counts.close(node.node.counts.epoch + 1)


async def test_a_slow_reader_skips_to_the_latest_and_holds_up_no_one(fleet, start):
    node = await start(fleet({"a": {}}))
    with Client(node.grpc) as client, closing(client.watch(["a"])) as slow:
        assert (await asyncio.to_thread(next, slow)).value == 1
        quick = watch(node, "a")
        assert await news(quick) == [("a", STATUS_FRESH, "1")]
        for value in range(2, 12):
            node.clock.move_to(value)
            await node.read("a", max_age=0)
            assert await news(quick) == [("a", STATUS_FRESH, str(value))]
        node.clock.move_to(14)
        latest = await asyncio.to_thread(next, slow)
        assert (latest.value, latest.age_seconds) == (11, 3)
        quick.cancel()
    await until(lambda: not len(node.node.watches))


async def test_a_watch_renews_what_expires_and_tells_of_a_death(fleet, start, sensor):
    node = await start(fleet({"a": {}, "hung": {"timeout_seconds": 600}}))
    sensor.hold("hung")
    stream = watch(node, "hung", "a", "a", "typo", max_age=5)
    assert await news(stream, 2) == [("a", STATUS_FRESH, "1"), ("typo", STATUS_UNKNOWN, "")]
    pass_epoch(node, 6)
    assert await news(stream) == [("a", STATUS_FRESH, "2")]
    sensor.set("a", b"", status=500)
    pass_epoch(node, 12)
    assert await news(stream) == [("a", STATUS_STALE, "2")]
    assert sensor.hits == {"a": 3, "hung": 1}
    stream.cancel()


async def test_a_watch_sees_samples_of_another_node(fleet, start):
    path = fleet({"a": {"node": "barn"}}, {"cloud": None, "barn": "cloud"})
    cloud, barn = await start(path, "cloud"), await start(path, "barn")
    await until(lambda: cloud.node.peers.links and barn.node.peers.links)
    stream = watch(cloud, "a")
    assert await news(stream) == [("a", STATUS_FRESH, "1")]
    stream.cancel()


@pytest.mark.parametrize("limit", ["MAX_WATCHES", "MAX_WATCHED_SENSORS"])
async def test_watches_are_limited_and_a_closed_one_makes_room(fleet, start, monkeypatch, limit):
    monkeypatch.setattr(watches, limit, 1)
    node = await start(fleet({"a": {}}))
    first = watch(node, "a")
    await news(first)
    with pytest.raises(grpc.aio.AioRpcError) as refusal:
        await news(watch(node, "a"))
    assert refusal.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    first.cancel()
    await until(lambda: not len(node.node.watches))
    second = watch(node, "a")
    assert await news(second) == [("a", STATUS_FRESH, "1")]
    second.cancel()


async def test_a_bad_watch_is_refused_and_a_lost_node_is_an_error(fleet, start):
    node = await start(fleet({"a": {}}))
    with Client(node.grpc) as client:
        for names, max_age in [([], None), (["a"], -1), (["a"] * 10_001, None)]:
            with pytest.raises(BadInputError):
                await asyncio.to_thread(next, client.watch(names, max_age_seconds=max_age))
        readings = client.watch(["a"])
        await asyncio.to_thread(next, readings)
        await node.stop()
        with pytest.raises(FreshedgeError, match=node.grpc):
            await asyncio.to_thread(next, readings)


async def test_a_watch_and_the_log_outlive_a_reload(fleet, start):
    path = fleet({"leaves": {}, "stays": {}})
    node = await start(path)
    stream = watch(node, "leaves", "stays", "joins")
    await news(stream, 3)
    path.write_text(path.read_text().replace("leaves", "joins"))
    await node.node.reloader.reload()
    pass_epoch(node, 1)
    assert await news(stream, 2) == [("joins", STATUS_FRESH, "1"), ("leaves", STATUS_UNKNOWN, "")]
    await node.read("stays", max_age=0)
    assert await news(stream) == [("stays", STATUS_FRESH, "2")]
    stream.cancel()
    with Client(node.grpc) as client:
        logged = await asyncio.to_thread(list, client.pull_log())
    assert [row.sensor for row in logged] == ["leaves", "stays", "joins", "stays"]
