import asyncio
import time

import grpc
import pytest

from edge_agent.limits import MAX_BATCH_SENSORS, MAX_PAYLOAD_BYTES
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, STATUS_UNAVAILABLE, STATUS_UNKNOWN
from tests.daemons import until


def seen(reading):
    return reading.status, reading.value_json, reading.age_seconds


async def test_a_sample_is_served_until_its_lifetime_ends(fleet, start):
    node = await start(fleet({"a": {"lifetime_seconds": 10}}))
    first = await node.read("a")
    node.clock.move_to(10)
    held = await node.read("a")
    node.clock.move_to(10.5)
    assert seen(held) == (STATUS_FRESH, "1", 10)
    assert (first.waited, held.waited, held.missed) == (True, False, False)
    assert held.sampled_at == first.sampled_at
    assert seen(await node.read("a")) == (STATUS_FRESH, "2", 0)


async def test_max_age_and_a_ttl_shorten_the_lifetime(fleet, start):
    node = await start(fleet({"a": {}}), policy="ttl:5")
    await node.read("a")
    node.clock.move_to(3)
    assert (await node.read("a", max_age=3)).value_json == "1"
    assert (await node.read("a", max_age=0)).value_json == "2"
    node.clock.move_to(9)
    assert (await node.read("a", max_age=100)).value_json == "3"


async def test_a_crowd_shares_one_fetch_dated_from_its_start(fleet, start, sensor):
    node = await start(fleet({"a": {"timeout_seconds": 60}, "b": {}}))
    sensor.hold("a")
    crowd = asyncio.gather(*(node.node.reader.read(["a"], 1) for _ in range(50)))
    await until(lambda: sensor.hits["a"])
    assert (await node.read("b")).status == STATUS_FRESH
    node.clock.move_to(4)
    sensor.release("a")
    assert {answer.status for (answer,) in await crowd} == {STATUS_FRESH}
    assert seen(await node.read("a")) == (STATUS_FRESH, "1", 4)
    assert sensor.hits["a"] == 1


async def test_a_deadline_gives_the_last_sample_and_the_fetch_goes_on(fleet, start, sensor):
    node = await start(fleet({"a": {"timeout_seconds": 60}}))
    await node.read("a")
    node.clock.move_to(60)
    sensor.hold("a")
    assert seen(await node.read("a", timeout=1.5)) == (STATUS_STALE, "1", 60)
    sensor.release("a")
    assert seen(await node.read("a")) == (STATUS_FRESH, "2", 0)
    assert sensor.hits["a"] == 2


async def test_a_hung_sensor_times_out(fleet, start, sensor):
    node = await start(fleet({"a": {"timeout_seconds": 0.1}}))
    sensor.hold("a")
    assert (await node.read("a")).status == STATUS_UNAVAILABLE
    await until(lambda: node.metric("fetches_total", cause="demand", result="failed") == 1)


async def test_min_interval_holds_a_fetch_back(fleet, start):
    node = await start(fleet({"a": {"min_interval_seconds": 30}}))
    await node.read("a")
    node.clock.move_to(29)
    assert seen(await node.read("a", max_age=0)) == (STATUS_STALE, "1", 29)
    node.clock.move_to(30)
    assert seen(await node.read("a", max_age=0)) == (STATUS_FRESH, "2", 0)


@pytest.mark.parametrize(
    "reply",
    [
        (b"7", 500),
        (b"7", 302, {"Location": "/elsewhere"}),
        (b"",),
        (b"7" * (MAX_PAYLOAD_BYTES + 1),),
        (b'{"t": 2', 200, {"Content-Type": "application/json"}),
        (b"21", 200, {"Content-Length": "4"}),
    ],
    ids=["error", "redirect", "empty", "oversized", "garbled", "cut short"],
)
async def test_a_bad_reply_keeps_the_last_sample_and_backs_off(fleet, start, sensor, reply, caplog):
    source = sensor.url("a?key=secret").replace("//", "//user:secret@")
    node = await start(fleet({"a": {"source": source, "energy_j": 2}}))
    await node.read("a")
    sensor.set("a", *reply)
    node.clock.move_to(60)
    for _ in range(3):
        assert seen(await node.read("a")) == (STATUS_STALE, "1", 60)
    assert sensor.hits == {"a": 2}
    assert node.metric("energy_joules_total") == 4
    assert "'a' is failing" in caplog.text
    assert "secret" not in caplog.text

    sensor.set("a", 5)
    node.clock.move_to(63)
    assert seen(await node.read("a")) == (STATUS_FRESH, "5", 0)


async def test_views_share_a_fetch_and_only_the_first_read_waits(fleet, start, sensor):
    sensor.set("m", {"t": 21.5, "h": 40})
    node = await start(fleet({name: {"path": "m", "extract": f"/{name}"} for name in "th"}))
    readings = await node.read_many("t", "nope", "h", "t")
    assert [(r.sensor, r.status, r.value_json, r.waited) for r in readings] == [
        ("t", STATUS_FRESH, "21.5", True),
        ("nope", STATUS_UNKNOWN, "", False),
        ("h", STATUS_FRESH, "40", False),
        ("t", STATUS_FRESH, "21.5", False),
    ]
    assert (sensor.hits["m"], node.metric("misses_total")) == (1, 1)


async def test_a_missing_value_keeps_its_sample_and_does_not_hammer(fleet, start, sensor):
    sensor.set("m", {"t": 21.5, "h": 40})
    node = await start(fleet({name: {"path": "m", "extract": f"/{name}"} for name in "th"}))
    await node.read("t")
    sensor.set("m", {"t": 22})
    for now in (60, 61, 62):
        node.clock.move_to(now)
        assert seen(await node.read("h")) == (STATUS_STALE, "40", now)
    assert seen(await node.read("t")) == (STATUS_FRESH, "22", 2)
    assert sensor.hits["m"] == 2


async def test_a_step_of_the_wall_clock_changes_no_age(fleet, start, monkeypatch):
    node = await start(fleet({"a": {}}))
    before = await node.read("a")
    monkeypatch.setattr(time, "time_ns", lambda: 10**9)
    node.clock.move_to(7)
    after = await node.read("a")
    assert (after.age_seconds, after.sampled_at) == (7, before.sampled_at)
    assert (await node.read("a", max_age=1)).value_json == "2"


@pytest.mark.parametrize(
    ("count", "max_age"), [(1, -1), (1, float("nan")), (MAX_BATCH_SENSORS + 1, None), (100, None)]
)
async def test_a_call_out_of_bounds_is_refused(fleet, start, sensor, count, max_age):
    sensor.set("a", b"x" * MAX_PAYLOAD_BYTES)
    node = await start(fleet({"a": {}}))
    with pytest.raises(grpc.aio.AioRpcError) as refusal:
        await node.read_many(*["a"] * count, max_age=max_age)
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


async def test_stopping_answers_a_waiting_reader(fleet, start, sensor):
    node = await start(fleet({"a": {"timeout_seconds": 600}}))
    sensor.hold("a")
    waiting = asyncio.create_task(node.node.reader.read(["a"]))
    await until(lambda: sensor.hits["a"])
    await node.stop()
    assert (await waiting)[0].status == STATUS_UNAVAILABLE
