"""Bounded nodes in a tree, and neighbours."""

import asyncio
import signal
import time
from contextlib import ExitStack

import pytest

from edge_agent.client.client import Client
from edge_agent.errors import FreshedgeError
from edge_agent.rpc.statuses import TIER_WORDS
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_UNAVAILABLE
from tests.daemons import Daemon, until, wait_until
from tests.edge_agent.daemon.api.grpc.test_uplink import OwnClock

TREE = {"root": None, "hub": "root", "barn": "hub", "shed": "hub"}
BOUNDED = {name: {"capacity": 2, "delay_seconds": 9} for name in TREE}
CIRCLE = {
    "barn": {"neighbours": ["shed"], "neighbour_delay_seconds": 9},
    "shed": {"neighbours": ["barn"], "neighbour_delay_seconds": 9},
}
SENSORS = {name: {"node": "root", "timeout_seconds": 60} for name in "abcdefgh"}


async def start_tree(start, path, moment):
    nodes = [
        await start(path, name, clock=OwnClock(moment, 1000 * (-2) ** at))
        for at, name in enumerate(TREE)
    ]
    await until(lambda: sum(len(local.node.peers.links) for local in nodes) == 6)
    return nodes


def value_at(local, sensor=0):
    entry = local.node.cache.entries[sensor]
    return entry and entry.value.json


def wants(local, child):
    link = local.node.peers.link_named(child)
    return link and ("all" if link.subscriptions.everything else link.subscriptions.items)


async def test_each_tier_answers_with_the_samples_age(fleet, start, sensor):
    moment = {"now": 0}
    path = fleet(SENSORS, TREE, node_keys=BOUNDED)
    root, _, barn, shed = await start_tree(start, path, moment)
    await root.read("a")
    moment["now"] = 20
    readings = [await local.read("a") for local in (barn, shed, shed)] + [await shed.read("b")]
    assert [TIER_WORDS[r.tier] for r in readings] == ["upstream", "parent", "own", "sensor"]
    assert [r.waited for r in readings] == [False, False, False, True]
    assert all(20 <= r.age_seconds < 20.1 for r in readings[:3])
    assert [shed.metric("hits_total", tier=tier) for tier in TIER_WORDS.values()] == [1, 0, 1, 0, 1]
    assert sensor.hits == {"a": 1, "b": 1}


async def test_misses_merge_at_every_level_though_no_node_keeps_the_sample(fleet, start, sensor):
    tiny = {name: {"capacity_mb": 1e-6, "delay_seconds": 9} for name in TREE}
    nodes = await start_tree(start, fleet(SENSORS, TREE, node_keys=tiny), {"now": 0})
    sensor.set("a", "large")
    sensor.hold("a")
    crowd = asyncio.gather(*(local.node.reader.read(["a"]) for local in nodes for _ in range(5)))
    # The hub's store hears its five readers and one request of each leaf; the root's, one more.
    await until(lambda: [local.node.counts.reads_seen for local in nodes] == [6, 7, 5, 5])
    sensor.release("a")
    assert {(a.status, a.entry.value.json) for (a,) in await crowd} == {(STATUS_FRESH, '"large"')}
    assert (sensor.hits["a"], [local.node.counts.reads_seen for local in nodes]) == (
        1,
        [6, 7, 5, 5],
    )
    assert not any(local.node.cache.latest for local in nodes)


async def test_samples_are_pushed_only_to_holders_also_after_a_reconnect(fleet, start):
    moment = {"now": 0}
    path = fleet(SENSORS, TREE, node_keys=BOUNDED)
    root, hub, barn, shed = await start_tree(start, path, moment)
    for local, name in [(barn, "a"), (shed, "b"), (shed, "c"), (shed, "d")]:
        await local.read(name)
    await until(lambda: wants(root, "hub") == {0, 2, 3})
    received = []
    shed.node.events.received.subscribe(received.append)
    moment["now"] = 1
    await root.read("a", max_age=0)
    await until(lambda: value_at(barn) == "2")
    assert (value_at(hub), received) == (None, [])

    await hub.stop()
    moment["now"] = 2
    await root.read("a", max_age=0)
    await start(path, "hub", clock=OwnClock(moment, 5))
    await until(lambda: value_at(barn) == "3" and wants(root, "hub") == {0, 2, 3})
    assert 0 not in received


async def test_a_leaf_that_comes_and_goes_sends_no_whole_list_through_the_tree(fleet, start):
    moment = {"now": 0}
    path = fleet(SENSORS, TREE, node_keys=BOUNDED)
    root, hub, barn, shed = await start_tree(start, path, moment)
    for local, name in [(barn, "a"), (shed, "b"), (shed, "c"), (hub, "d"), (hub, "e")]:
        await local.read(name)
    await until(lambda: wants(root, "hub") == {0, 1, 2, 3, 4})
    told = [
        root.node.peers.link_named("hub").subscriptions,
        barn.node.peers.link_named("hub").subscriptions,
    ]
    before = [each.items for each in told]
    await shed.stop()
    await until(lambda: wants(root, "hub") == {0, 3, 4})
    shed = await start(path, "shed", clock=OwnClock(moment, 5))
    await until(lambda: shed.node.peers.links)
    await shed.read("f")
    await barn.read("f")
    await until(lambda: wants(root, "hub") == {0, 4, 5})
    assert all(each.items is items for each, items in zip(told, before, strict=True))


async def test_an_unbounded_node_or_a_watcher_behind_a_bounded_one_is_pushed(fleet, start):
    keys = BOUNDED | {"barn": {}, "shed": {"capacity_mb": 1e-6}}
    moment = {"now": 0}
    root, hub, barn, shed = await start_tree(start, fleet(SENSORS, TREE, node_keys=keys), moment)
    await until(lambda: wants(root, "hub") == "all")
    await root.read("a")
    await until(lambda: value_at(barn) == "1")
    assert value_at(hub) is None
    await barn.stop()
    await until(lambda: wants(root, "hub") == set())
    async with shed.node.watches.opened(["b"], 100) as watch:
        await watch.take()
        await shed.read("c")
        await hub.read_many("d", "e")
        await until(lambda: wants(root, "hub") == {1, 2, 3, 4})
        moment["now"] = 1
        await root.read("b", max_age=0)
        assert (await watch.take())["b"].entry.value.json == "2"
    await until(lambda: wants(root, "hub") == {2, 3, 4})


async def test_neighbours_answer_from_their_caches_and_pass_nothing_on(fleet, start, sensor):
    keys = {name: BOUNDED[name] | CIRCLE.get(name, {}) for name in TREE}
    moment = {"now": 0}
    root, hub, barn, shed = await start_tree(start, fleet(SENSORS, TREE, node_keys=keys), moment)
    await barn.read("a")
    assert [local.node.counts.reads_seen for local in (root, hub, barn, shed)] == [1, 1, 1, 0]
    await hub.stop()

    moment["now"] = 20
    barn.node.cache.note_read = lambda *_, **__: moment.update(now=23)
    reading = await shed.read("a")
    assert TIER_WORDS[reading.tier] == "neighbour"
    assert 23 <= reading.age_seconds < 23.1, "the peek took 3 s"
    assert ((await shed.read("b")).status, sensor.hits) == (STATUS_UNAVAILABLE, {"a": 1})


def test_a_frozen_node_costs_one_short_timeout(fleet, sensor):
    """The only bound on time is loose: without the guards each read would take 20 s or more."""
    parents = {"root": None, "barn": "root", "shed": "root"}
    keys = {"barn": {"capacity": 1, "neighbours": ["shed"]}}
    sensors = SENSORS | {"own": {"node": "barn"}}
    path = fleet(sensors, parents, node_keys=keys)
    with ExitStack() as stack:
        daemons = [Daemon(path, "--policy=ttl:999", "--policy=lru", node=name) for name in parents]
        for daemon in daemons:
            stack.push(daemon)
        root, barn, shed = (daemon.__enter__() for daemon in daemons)
        client = stack.enter_context(Client(barn.grpc))
        several = stack.enter_context(Client([f"{root.grpc},{shed.grpc}", barn.grpc]))
        turn = iter("ab" * 10_000)
        wait_until(lambda: client.get(next(turn)).tier == "neighbour")
        assert several.get("a").status == "fresh"

        for daemon in (root, shed):
            daemon.process.send_signal(signal.SIGSTOP)
        began = time.monotonic()
        assert {client.get(name).status for name in "cdefgh" * 5} == {"unavailable"}
        assert "freshedge_nodes_down 2.0" in barn.get("/metrics")
        assert {several.get("own").status for _ in range(20)} == {"fresh"}
        assert time.monotonic() - began < 15

        for daemon in (root, shed):
            daemon.process.send_signal(signal.SIGCONT)
        wait_until(lambda: "freshedge_nodes_down 0.0" in barn.get("/metrics"))
        wait_until(lambda: client.get("h").status == "fresh")

        watch = several.watch(["a"])
        assert next(watch).sensor == "a"
        barn.process.kill()
        assert next(watch).status == "fresh"
        watch.close()
        for daemon in (root, shed):
            daemon.process.kill()
            daemon.process.wait()
        with pytest.raises(FreshedgeError, match=f"{root.grpc}: no node.*{shed.grpc}: no node"):
            several.get("a")
