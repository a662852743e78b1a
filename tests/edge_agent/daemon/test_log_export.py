import asyncio
from datetime import timedelta

import pytest

from edge_agent.client.client import Client
from edge_agent.daemon import log_export
from edge_agent.daemon.cluster import remote_calls
from edge_agent.errors import FreshedgeError
from edge_agent.v1.uplink_pb2 import Frame, LogRequest, RemoteCall, RemoteCallReply
from tests.daemons import until
from tests.farm import TREE, farming


@pytest.fixture
async def farm(tmp_path, sensor):
    async with farming(tmp_path, sensor) as farm:
        farm.demand = lambda _: ["barn0", "loft1"] * 300
        await farm.run_until(lambda: farm.epoch == 5)
        yield farm


async def pull(farm, at):
    missing = {}
    with Client(farm.up[at].grpc) as client:
        rows = client.pull_log(on_absence=missing.__setitem__)
        return await asyncio.to_thread(list, rows), missing


async def test_the_logs_of_the_subtree_come_merged_and_absent_nodes_are_named(farm):
    rows, missing = await pull(farm, "root")
    expected = [(node, sensor) for node in TREE for sensor in farm.demand(node)] * 5
    assert ([(row.node, row.sensor) for row in rows], missing) == (expected, {})
    assert {row.node for row in (await pull(farm, "barn"))[0]} == {"barn", "loft"}
    await farm.stop("loft")
    farm.node("root").requests.size_mb = 0
    rows, missing = await pull(farm, "root")
    assert {row.node for row in rows} == {"barn"}
    assert missing == {"root": "its request_log_mb is 0", "loft": "it is not connected"}


async def test_a_node_that_freezes_midway_is_named_with_what_it_gave(farm, monkeypatch):
    pulls = farm.node("loft").log_export
    next_page = pulls.next_page

    async def freezing(request):
        if request.is_first:
            monkeypatch.setattr(remote_calls, "TIMEOUT_SECONDS", 0.1)
            return await next_page(request)
        return await asyncio.Future()

    monkeypatch.setattr(pulls, "next_page", freezing)
    rows, missing = await pull(farm, "root")
    assert 0 < sum(row.node == "loft" for row in rows) < 3000
    assert missing["loft"].startswith("cut short: it did not answer")


async def test_a_wrong_clock_is_set_right(farm, monkeypatch):
    before, _ = await pull(farm, "barn")
    pulls = farm.node("loft").log_export
    next_page = pulls.next_page

    async def a_day_ahead(request):
        page = await next_page(request)
        page.now_ms += 86_400_000
        return page

    monkeypatch.setattr(pulls, "next_page", a_day_ahead)
    after, _ = await pull(farm, "barn")
    assert abs(before[0].time - after[0].time - timedelta(days=1)) < timedelta(minutes=1)


async def test_abandoned_pulls_are_bounded_and_forgotten(farm, monkeypatch):
    pulls = farm.node("loft").log_export
    for number in range(4):
        await pulls.next_page(LogRequest(pull=number, is_first=True))
    assert "4 pulls are running" in (await pull(farm, "root"))[1]["loft"]
    monkeypatch.setattr(log_export, "IDLE_SECONDS", 0)
    await pulls.next_page(LogRequest(pull=0))
    await until(lambda: pulls.open_pulls == 3)
    with pytest.raises(FreshedgeError, match="waited too long"):
        await pulls.next_page(LogRequest(pull=0))


async def test_a_child_cannot_call_its_parent(farm):
    root, served = farm.node("root"), []

    async def serve(call):
        served.append(call.id)
        return RemoteCallReply()

    barn = farm.node("barn")
    for node, sender, number in ((root, "barn", 1), (barn, "root", 2)):
        call = RemoteCall(id=number, node=node.topology.name, log=LogRequest(is_first=True))
        calls = remote_calls.RemoteCalls(node.topology, node.peers, serve)
        calls.apply(node.peers.link_named(sender), Frame(remote_calls=[call]))
    await until(lambda: served)
    assert served == [2]
