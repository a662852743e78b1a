import pytest

from edge_agent.daemon.events import Emitter
from edge_agent.daemon.runtime.clock import SystemClock
from tests.daemons import until


def test_listeners_are_called_in_order_and_one_may_leave_meanwhile():
    emitter, calls = Emitter(), []

    def once(value):
        emitter.unsubscribe(once)
        calls.append(-value)

    emitter.subscribe(once)
    emitter.subscribe(calls.append)
    emitter.emit(1)
    emitter.emit(2)
    assert calls == [-1, 1, 2]


def listen(node):
    heard = []
    node.events.new_samples.subscribe(
        lambda values: heard.append({each.sensor: each.value.json for each in values})
    )
    return heard


@pytest.mark.parametrize("keys", [{}, {"capacity": 5}, {"capacity_mb": 1e-6}])
async def test_the_stream_of_samples_outlives_reloads_and_is_no_read(fleet, start, sensor, keys):
    views = {name: {"path": "both", "extract": f"/{name}"} for name in "th"}
    path = fleet({"leaves": {}, **views}, node_keys={"gateway": keys})
    local = await start(path)
    heard = listen(local.node)
    sensor.set("both", b'{"t": 1, "h": 2}')
    await local.read("t")
    path.write_text(path.read_text().replace("leaves", "joins"))
    for _ in range(2):
        await local.node.reloader.reload()
    assert heard == [{"t": "1", "h": "2"}]
    local.clock.move_to(5)
    await local.read("joins")
    sensor.set("both", b'{"t": 3}')
    await local.read("t", max_age=0)
    assert heard[1:] == [{"joins": "1"}, {"t": "3"}]
    _, reads = local.node.counts.close(1)
    assert (reads.total, sensor.hits) == (3, {"both": 2, "joins": 1})


async def test_a_fetch_that_spans_a_reload_is_on_the_stream_once(fleet, start, sensor):
    path = fleet({"a": {"timeout_seconds": 60}})
    local = await start(path)
    heard = listen(local.node)
    sensor.hold("a")
    flight = local.node.fetcher.demand(0, 0)
    await until(lambda: sensor.hits["a"])
    path.write_text(path.read_text().replace('name = "a"', 'name = "renamed"'))
    await local.node.reloader.reload()
    sensor.release("a")
    await flight
    assert heard == [{"renamed": "1"}]


async def test_the_stream_carries_the_samples_of_other_nodes(fleet, start):
    path = fleet({"a": {"node": "barn"}}, {"root": None, "barn": "root"})
    root, barn = [await start(path, name, clock=SystemClock()) for name in ("root", "barn")]
    heard = listen(root.node)
    await root.node.reloader.reload()
    await barn.read("a")
    await until(lambda: heard)
    assert heard == [{"a": "1"}]
