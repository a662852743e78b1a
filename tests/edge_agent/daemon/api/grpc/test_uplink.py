import asyncio

import grpc
import pytest

from edge_agent.daemon.cluster import link
from edge_agent.daemon.cluster.clock_offset import ClockOffset
from edge_agent.daemon.cluster.codec import NO_SHIFT
from edge_agent.daemon.cluster.outbox import CONTROL_LANE, SMALL_SAMPLE_LANE, Encoding, Outbox
from edge_agent.daemon.samples import Sample
from edge_agent.protocols.driver import Reply
from edge_agent.v1 import simulation_pb2, simulation_pb2_grpc, uplink_pb2, uplink_pb2_grpc
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, STATUS_UNAVAILABLE
from tests.daemons import until

TREE = {"root": None, "hub": "root", "barn": "hub", "shed": "root"}


class OwnClock:
    """A machine's clock, which began at `boot` on a time that the test moves."""

    speed = 1.0
    is_fleet_wide = False

    def __init__(self, time, boot):
        self._time, self._boot = time, boot
        self.epoch_origin = 17 * boot

    def now(self):
        return self._time["now"] - self._boot


async def start_tree(start, path, time=None, **keywords):
    nodes = {
        name: await start(path, name, clock=time and OwnClock(time, 1000 * (-2) ** at), **keywords)
        for at, name in enumerate(TREE)
    }
    await until(lambda: sum(len(n.node.peers.links) for n in nodes.values()) == 6)
    return nodes


async def test_a_sample_reaches_every_node_with_its_age(fleet, start, sensor):
    time = {"now": 0}
    nodes = await start_tree(start, fleet({"a": {"node": "barn"}}, TREE), time)
    first = await nodes["barn"].read("a")
    await until(lambda: all(local.node.cache.latest for local in nodes.values()))
    time["now"] = 20
    for local in nodes.values():
        reading = await local.read("a")
        assert (reading.age_seconds, reading.age_epochs, reading.missed) == (20, 0, False)
        assert reading.sampled_at == first.sampled_at
    assert sensor.hits["a"] == 1


async def test_misses_anywhere_merge_into_one_fetch(fleet, start, sensor):
    nodes = await start_tree(start, fleet({"a": {"node": "barn", "timeout_seconds": 60}}, TREE))
    sensor.hold("a")
    crowd = asyncio.gather(*(local.read("a") for local in nodes.values() for _ in range(5)))
    await until(lambda: sensor.hits["a"])
    sensor.release("a")
    assert {(r.status, r.value_json) for r in await crowd} == {(STATUS_FRESH, "1")}
    assert sensor.hits["a"] == 1


async def test_a_read_that_the_owner_can_answer_missed_but_did_not_wait(fleet, start):
    nodes = await start_tree(start, fleet({"a": {"node": "barn"}}, TREE))
    await nodes["barn"].read("a")
    reading = await nodes["shed"].read("a")
    assert (reading.status, reading.missed, reading.waited) == (STATUS_FRESH, True, False)
    for local in nodes.values():
        local.clock.move_to(5)
    reading = await nodes["shed"].read("a", max_age=4)
    assert (reading.value_json, reading.waited) == ("2", True)


async def test_nodes_serve_without_their_parent_and_catch_up(fleet, start, sensor):
    time = {"now": 0}
    sensors = {name: {"node": "barn", "timeout_seconds": 600} for name in "abc"}
    path = fleet(sensors, TREE)
    nodes = await start_tree(start, path, time)
    shed, root = nodes["shed"], nodes["root"]
    await shed.read("a")
    await until(lambda: len(root.node.rollout.node_statuses.connected()) == 4)
    sensor.hold("c")
    cut_off = asyncio.create_task(shed.read("c"))
    await until(lambda: sensor.hits["c"])
    await nodes["hub"].stop()
    assert (await cut_off).status == STATUS_UNAVAILABLE
    await until(
        lambda: [s.name for s in root.node.rollout.node_statuses.connected()] == ["root", "shed"]
    )

    time["now"] = 10
    assert (await shed.read("a", max_age=1)).status == STATUS_STALE
    assert (await nodes["barn"].read("b")).status == STATUS_FRESH
    time["now"] = 30
    await start(path, "hub", clock=OwnClock(time, 29))
    await until(lambda: len(shed.node.cache.latest) == 2)
    sent_twice, sent_late = await shed.read_many("a", "b")
    assert sent_twice.age_seconds == 30
    assert 20 <= sent_late.age_seconds < 20.1
    await until(lambda: [s.name for s in root.node.rollout.node_statuses.connected()] == list(TREE))


async def sweep(nodes, **first):
    """Step from the leaves to the root with these fields, and back without."""
    sent, fetches = {name: {} for name in nodes}, []
    up = [(name, first) for name in reversed(TREE)]
    for name, fields in up + [(name, {}) for name in TREE]:
        wait_for = {peer: frames[name] for peer, frames in sent.items() if name in frames}
        stub = simulation_pb2_grpc.SimulationServiceStub(nodes[name].channel)
        response = await stub.Step(simulation_pb2.StepRequest(wait_for=wait_for, **fields))
        sent[name] = response.frames_sent
        fetches += [
            (e.sensor, e.epoch, e.action == simulation_pb2.ACTION_FETCH) for e in response.events
        ]
    return fetches


async def start_lockstep(nodes):
    for local in nodes.values():
        stub = simulation_pb2_grpc.SimulationServiceStub(local.channel)
        await stub.Start(simulation_pb2.StartRequest())
    return await sweep(nodes)


@pytest.mark.parametrize(("share", "totals"), [(True, [1, 6, 6]), (False, [1, 1, 1])])
async def test_others_reads_count_one_epoch_late(fleet, start, share, totals):
    sensors = {"a": {"node": "hub"}, "b": {"node": "shed"}}
    nodes = await start_tree(start, fleet(sensors, TREE, share_demand=share), policy="ttl:50")
    await start_lockstep(nodes)
    await nodes["hub"].read("a")
    await nodes["barn"].read_many("a", "b", "nope")
    await nodes["shed"].read_many("a", "a", "b")
    demand, rate = nodes["hub"].node.planner.demand, 0
    for total, reads in zip(totals, [1, 3 * share, 0], strict=True):
        await sweep(nodes, end_epoch=True)
        rate += 0.03 * (reads - rate)
        assert (demand.total[0], demand.rates.values[0, 0] * demand.rates.weights[0, 0]) == (
            total,
            pytest.approx(rate),
        )


async def test_lockstep_starts_at_age_one_and_reports_each_fetch(fleet, start):
    sensors = {"a": {"node": "barn"}, "b": {"node": "barn"}}
    nodes = await start_tree(start, fleet(sensors, TREE), policy="poll:2")
    assert await start_lockstep(nodes) == []
    assert [r.age_epochs for r in await nodes["shed"].read_many("a", "b")] == [1, 1]
    assert await sweep(nodes, end_epoch=True) == [("a", 0, False)]
    assert [r.age_epochs for r in await nodes["shed"].read_many("a", "b")] == [1, 2]
    assert (await nodes["shed"].read("b", max_age=0.5)).age_epochs == 0
    assert await sweep(nodes) == [("b", 1, True)]


@pytest.mark.parametrize(
    ("hello", "cause"),
    [
        ({"protocol": 1, "node": "barn"}, "'barn' is not a child of 'root'"),
        ({"protocol": 2, "node": "hub"}, "uplink protocol 2"),
    ],
)
async def test_a_wrong_hello_is_refused(fleet, start, hello, cause):
    root = await start(fleet({}, TREE), "root")
    call = uplink_pb2_grpc.UplinkServiceStub(root.channel).Join()
    await call.write(uplink_pb2.JoinRequest(frame={"hello": hello}))
    with pytest.raises(grpc.aio.AioRpcError, match=cause):
        await call.read()


async def test_an_older_or_repeated_sample_changes_nothing(fleet, start):
    cache = (await start(fleet({"a": {}}))).node.cache
    first = Sample(Reply(b"1"), taken_at=5, epoch=0, sampled_at_ms=0, run=1, serial=2)
    for taken_at, run, serial in [(5, 1, 2), (6, 1, 2), (6, 1, 1), (4, 2, 9)]:
        cache.put(0, first)
        cache.put(0, Sample(Reply(b"2"), taken_at, 0, 0, run, serial))
        assert cache.samples_of(0) == [first]
    cache.put(0, Sample(Reply(b"3"), 6, 0, 0, run=2, serial=0))
    assert cache.entries[0].value.json == "3"


async def test_an_outbox_stays_small_and_loses_no_count(fleet, start):
    node, outbox = (await start(fleet({"a": {}}))).node, Outbox()
    for epoch in range(1000):
        outbox.add_demand(epoch, 3, {0: 2})
    frame = outbox.take(CONTROL_LANE, 1, Encoding(node.topology, NO_SHIFT, by_digest=False))
    assert [demand.epoch for demand in frame.demand] == [997, 998, 999]
    assert sum(demand.reads["a"] for demand in frame.demand) == 2000
    assert sum(demand.total for demand in frame.demand) == 3000


def test_the_offset_is_never_overstated_and_a_slow_frame_does_not_loosen_it():
    def theirs(ours):
        return 500 + ours * (1 - 100e-6)

    offset = ClockOffset()
    for at, delay in [(0, 0.3), (10, 0.001), (20, 4), (1000, 2)]:
        offset.observe(theirs(at), at + delay)
        assert 0 < theirs(at + delay) - (at + delay + offset.seconds(at + delay)) < 0.31


async def test_samples_that_no_one_waits_for_share_frames(fleet, start, monkeypatch):
    monkeypatch.setattr(link, "GATHER_SECONDS", 3600)
    monkeypatch.setattr(link, "PING_AFTER_SECONDS", 3600)
    path = fleet({name: {"node": "root"} for name in "abcd"}, TREE, epoch_seconds=1e6)
    nodes = await start_tree(start, path, {"now": 0})
    to_shed = nodes["root"].node.peers.link_named("shed")
    await nodes["shed"].read("a")
    frames = to_shed.frames_sent
    for name in "bc":
        await nodes["root"].read(name)
    assert (to_shed.frames_sent, to_shed.outbox.has_any(SMALL_SAMPLE_LANE)) == (frames, True)
    assert (await nodes["shed"].read("d")).status == STATUS_FRESH
    assert len(nodes["shed"].node.cache.latest) == 4


async def test_a_node_reports_only_the_statuses_that_have_changed(fleet, start):
    nodes = await start_tree(start, fleet({}, TREE), {"now": 0})
    node_statuses, reported = nodes["root"].node.rollout.node_statuses, []
    await until(lambda: len(node_statuses.connected()) == 4)
    take_report = node_statuses.take_report

    def noting(child, statuses):
        reported.extend(status.name for status in statuses)
        take_report(child, statuses)

    node_statuses.take_report = noting
    nodes["barn"].node.reporter.note_state_fault("full")
    await until(lambda: node_statuses.status("barn").state_fault == "full")
    assert reported == ["barn"]
