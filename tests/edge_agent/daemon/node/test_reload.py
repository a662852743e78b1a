import asyncio
import json
import re

import pytest

from edge_agent.daemon.runtime.clock import SystemClock
from edge_agent.errors import BadInputError
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, STATUS_UNKNOWN
from tests.daemons import until

TREE = {"cloud": None, "barn": "cloud"}
SLOW = {"timeout_seconds": 60}


@pytest.fixture
def edit(sensor):
    """Gives a fleet file other sensors, and leaves its nodes as they are."""

    def write(path, sensors):
        text = path.read_text().partition("[[sensor]]")[0]
        for name, keys in sensors.items():
            table = {"name": name, "source": sensor.url(keys.get("path", name)), **keys}
            table.pop("path", None)
            text += "[[sensor]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items())
        path.write_text(text)

    return write


async def test_sensors_join_and_leave_and_those_that_stay_keep_all(fleet, edit, start, sensor):
    path = fleet({"gone": {}, "a": {"joules_per_day": 1}, "old-name": {"path": "b"}})
    local = await start(path)
    node = local.node
    await local.read_many("gone", "a", "a", "old-name")
    node.epochs.end(0)
    await local.read("a")
    edit(path, {"b": {}, "new": {}, "a": {"joules_per_day": 2, "lifetime_seconds": 7}})
    done = await node.reloader.reload()
    assert (done.sensors, done.joined, done.left) == (3, 2, 2)
    node.epochs.end(1)
    assert node.planner.demand.epochs.tolist() == [2, 1, 2]
    assert node.planner.demand.rates.at(0.03) == pytest.approx([0.5, 0, 1.5], abs=0.01)
    statuses = [reading.status for reading in await local.read_many("gone", "a", "b", "new")]
    assert statuses == [STATUS_UNKNOWN, STATUS_FRESH, STATUS_FRESH, STATUS_FRESH]
    local.clock.move_to(8)
    assert (await local.read("a")).status == STATUS_STALE
    assert sensor.hits == {"gone": 1, "a": 1, "b": 1, "new": 1}
    assert local.metric("fetches_total", cause="demand", result="ok") == 4


async def test_a_new_source_drops_the_sample_but_not_the_energy(fleet, edit, start, sensor):
    path = fleet({"a": {"joules_per_day": 1}})
    local = await start(path)
    await local.read("a")
    edit(path, {"a": {"joules_per_day": 1, "path": "elsewhere"}})
    await local.node.reloader.reload()
    assert not (await local.read("a")).value_json
    assert (sensor.hits, local.metric("energy_spent_joules")) == ({"a": 1}, 1)


async def test_a_new_pointer_reads_the_sample_that_is_held(fleet, edit, start, sensor):
    sensor.set("a", {"x": 1, "y": 2})
    local = await start(path := fleet({"a": {"extract": "/x"}}))
    await local.read("a")
    edit(path, {"a": {"extract": "/y"}})
    await local.node.reloader.reload()
    assert ((await local.read("a")).value_json, sensor.hits["a"]) == ("2", 1)


async def test_a_running_fetch_serves_readers_on_both_sides_of_two_reloads(
    fleet, edit, start, sensor
):
    barn_sensor = {"node": "barn", **SLOW}
    path = fleet({"a": barn_sensor, "b": barn_sensor}, TREE)
    cloud, barn = await start(path, "cloud"), await start(path, "barn")
    await until(lambda: barn.node.peers.links and cloud.node.peers.links)
    link = cloud.node.peers.links[1]
    sensor.set("a", "of a")
    sensor.hold("a")
    reads = []
    for names in ("ba", "cba", None):
        reads += [asyncio.create_task(local.node.reader.read(["a"])) for local in (cloud, barn)]
        await until(lambda: sensor.hits["a"])
        if names:
            edit(path, dict.fromkeys(names, barn_sensor))
            await asyncio.gather(cloud.node.reloader.reload(), barn.node.reloader.reload())
    sensor.release("a")
    answers = [(a.status, a.entry.value.json) for (a,) in await asyncio.gather(*reads)]
    assert answers == [(STATUS_FRESH, '"of a"')] * 6
    assert sensor.hits == {"a": 1}
    assert cloud.node.peers.links[1] is link
    barn.clock.move_to(1)
    assert (await barn.read("a", max_age=0)).status == STATUS_FRESH


async def test_no_read_fails_or_strays_while_sensors_change_places(fleet, edit, start, sensor):
    names = list("abcd")
    for name in names:
        sensor.set(name, name)
    keys = {"node": "barn", **SLOW}
    path = fleet(dict.fromkeys(names, keys), TREE)
    nodes = [await start(path, name, clock=SystemClock()) for name in TREE]
    await until(lambda: all(local.node.peers.links for local in nodes))

    async def reload_often():
        for turn in range(12):
            edit(path, dict.fromkeys([*names[turn % 4 :], f"x{turn}", *names[: turn % 4]], keys))
            await nodes[turn % 2].node.reloader.reload()

    async def read_on(local):
        while not reloads.done():
            answers = await local.node.reader.read(names, 0)
            seen.update(
                (name, answer.status, answer.entry and answer.entry.value.json)
                for name, answer in zip(names, answers, strict=True)
            )

    seen, reloads = set(), asyncio.create_task(reload_often())
    await asyncio.gather(reloads, *map(read_on, nodes))
    assert seen == {(name, STATUS_FRESH, f'"{name}"') for name in names}


async def test_a_node_that_reloads_late_gets_the_sample_that_it_passed_over(
    fleet, edit, start, sensor
):
    path = fleet({"a": {"node": "barn"}}, TREE)
    cloud, barn = await start(path, "cloud"), await start(path, "barn")
    edit(path, {name: {"node": "barn"} for name in ("new", "a")})
    await barn.node.reloader.reload()
    await until(lambda: barn.node.peers.links and cloud.node.peers.links)
    await barn.read("new")
    assert [r.status for r in await cloud.read_many("new", "a")] == [STATUS_UNKNOWN, STATUS_FRESH]
    await cloud.node.reloader.reload()
    assert ((await cloud.read("new")).status, sensor.hits["new"]) == (STATUS_FRESH, 1)


async def test_a_watch_goes_on(fleet, edit, start):
    local = await start(path := fleet({"a": {}}))
    async with local.node.watches.opened(["a"], float("inf")) as watch:
        assert (await watch.take())["a"].entry.value.json == "1"
        edit(path, {"b": {}, "a": {}})
        await local.node.reloader.reload()
        local.clock.move_to(1)
        await local.read("a", max_age=0)
        assert (await watch.take())["a"].entry.value.json == "2"


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("energy_j", "enery_j", "did you mean"),
        ("epoch_seconds = 1", "epoch_seconds = 2", "epoch_seconds: was 1.0 and is 2.0"),
        (r'http = ":\d+"', 'http = ":9"', "node 'gateway', http: was"),
        ('"gateway"', '"other"', "node 'gateway': was the root and is absent"),
        (r"\Z", '[[sensor]]\nname = "b"\nsource = "http://127.0.0.1:9/"', "policy poll:1"),
        (r"(?s).+", "", "is empty"),
    ],
)
async def test_a_bad_file_changes_nothing(fleet, start, pattern, replacement, cause):
    local = await start(path := fleet({"a": {"energy_j": 1}}, epoch_seconds=1), policy="poll:1")
    parts = local.node.current.generation
    path.write_text(re.sub(pattern, replacement, path.read_text()))
    with pytest.raises(BadInputError, match=f"fleet.toml.*{cause}"):
        await local.node.reloader.reload()
    assert local.node.current.generation is parts
    assert local.metric("reloads_total", result="refused") == 1
