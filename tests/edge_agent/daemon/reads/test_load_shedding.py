import asyncio
import json

import aiohttp
import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from edge_agent.daemon.metrics.reads import ReadMetrics
from edge_agent.daemon.reads import load_shedding
from edge_agent.daemon.reads.load_shedding import LoadShedder
from edge_agent.errors import BusyError
from edge_agent.limits import MAX_BATCH_SENSORS, MAX_QUEUED_READS
from edge_agent.v1 import reader_pb2
from tests.daemons import Daemon, until
from tests.scraping import series_of

FULL_BATCH = ["a"] * MAX_BATCH_SENSORS
READERS = 3 * MAX_QUEUED_READS // MAX_BATCH_SENSORS


async def test_calls_pass_in_order_and_only_those_beyond_the_queue_are_shed():
    load_shedder, passed = LoadShedder(metrics := ReadMetrics()), []

    async def call(number):
        if turn := load_shedder.enter(MAX_BATCH_SENSORS):
            await turn
        passed.append(number)

    for _ in range(2):
        passed.clear()
        calls = await asyncio.gather(*map(call, range(READERS)), return_exceptions=True)
        assert passed == list(range(len(passed)))
        assert MAX_QUEUED_READS <= len(passed) * MAX_BATCH_SENSORS < 1.2 * MAX_QUEUED_READS
        assert all(isinstance(outcome, BusyError) for outcome in calls[len(passed) :])
        assert metrics.shed_calls == READERS - len(passed)
        metrics.shed_calls = 0


async def test_a_reader_that_leaves_the_queue_holds_up_no_one():
    load_shedder = LoadShedder(ReadMetrics())
    load_shedder.enter(MAX_QUEUED_READS)
    leaving, staying = load_shedder.enter(MAX_QUEUED_READS - 1), load_shedder.enter(1)
    leaving.cancel()
    await staying
    assert load_shedder.enter(1) is None


async def test_a_crowd_at_a_hung_sensor_is_shed_and_cached_reads_go_on(
    fleet, start, sensor, monkeypatch
):
    monkeypatch.setattr(load_shedding, "MAX_WAITING_READS", 3)
    node = await start(fleet({"hung": {"timeout_seconds": 600}, "cached": {}}))
    await node.read("cached")
    sensor.hold("hung")
    waiting = asyncio.create_task(node.read_many("hung", "hung", "hung"))
    await until(lambda: sensor.hits["hung"])
    with pytest.raises(grpc.RpcError, match="overloaded: 3 reads wait") as refusal:
        await node.read("hung")
    assert refusal.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    status, headers, body = await node.fetch("/v1/readings?sensor=hung")
    assert (status, headers["Retry-After"]) == (503, "1")
    assert "overloaded" in json.loads(body)["error"]
    assert (await node.read("cached")).status == reader_pb2.STATUS_FRESH
    sensor.release("hung")
    assert len(await waiting) == 3
    node.clock.move_to(100)
    assert (await node.read("hung")).waited
    assert node.metric("shed_calls_total") == 2


async def test_a_flooded_daemon_sheds_reads_and_keeps_its_epochs_and_health_checks(fleet):
    path = fleet({"a": {}}, epoch_seconds=0.2, lifetime_seconds=600)
    # Bytes both ways, so that the readers outrun the node even on a busy machine.
    request, codes = reader_pb2.GetReadingsRequest(sensors=FULL_BATCH).SerializeToString(), set()

    async def flood(read):
        while True:
            codes.add(await read(request).code())

    async def figures():
        async with aiohttp.request("GET", f"http://{daemon.http}/metrics") as response:
            return series_of(await response.text())

    with Daemon(path, "--policy", "index", "--policy", "lru") as daemon:
        daemon.cap_memory(more_mb=100)
        daemon.get("/v1/readings?sensor=a")
        async with grpc.aio.insecure_channel(daemon.grpc) as channel:
            read = channel.unary_unary("/edge_agent.v1.ReaderService/GetReadings")
            readers = [asyncio.create_task(flood(read)) for _ in range(READERS)]
            await until(lambda: grpc.StatusCode.RESOURCE_EXHAUSTED in codes)
            # Readers that share its core may fall behind after this, which ends the overload.
            first = await figures()
            assert first["shed_calls_total"]
            health = health_pb2_grpc.HealthStub(channel)
            while (await figures())["epochs_total"] < first["epochs_total"] + 5:
                answer = await health.Check(health_pb2.HealthCheckRequest())
                assert answer.status == answer.SERVING
                assert await asyncio.to_thread(daemon.get, "/healthz") == "ok\n"
            for reader in readers:
                reader.cancel()
        assert codes == {grpc.StatusCode.OK, grpc.StatusCode.RESOURCE_EXHAUSTED}
        assert "Traceback" not in daemon.log()
