import asyncio

import numpy as np
import pytest

from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.daemon.runtime.scheduling import let_reads_in
from tests.daemons import until


async def end_epoch(local):
    local.clock.move_to(local.node.epochs.ends_at())
    await asyncio.gather(*local.node.epochs.end(local.node.counts.epoch))


async def test_a_refresh_has_age_one_in_the_next_epoch(fleet, start, sensor):
    node = await start(fleet({"a": {}, "b": {}}), policy="poll:2")
    for _ in range(4):
        await end_epoch(node)
    assert [reading.age_epochs for reading in await node.read_many("a", "b")] == [2, 1]
    assert sensor.hits == {"a": 2, "b": 2}


async def test_a_hung_refresh_delays_no_other_and_a_reader_joins_it(fleet, start, sensor):
    node = await start(fleet({"a": {"timeout_seconds": 60}, "b": {}}), policy="poll:2")
    sensor.hold("a")
    node.node.epochs.end(0)
    for _ in range(3):
        await end_epoch(node)
    reading = asyncio.create_task(node.node.reader.read(["a"]))
    await until(lambda: sensor.hits["a"] and not reading.done())
    await asyncio.sleep(0)
    sensor.release("a")
    assert (await reading)[0].entry.value.json == "1"
    assert sensor.hits == {"a": 1, "b": 2}


async def test_late_epochs_are_counted_and_not_run(fleet, start):
    node = await start(fleet({"a": {}}, epoch_seconds=1000), policy="poll:1")
    node.clock.speed = 1e-9
    node.clock.move_to(7_500)
    epochs = asyncio.create_task(node.node.epochs.run())
    await until(lambda: node.metric("energy_joules_total"))
    epochs.cancel()
    assert node.node.counts.epoch == 7
    assert (node.metric("epochs_total"), node.metric("late_epochs_total")) == (1, 6)
    assert node.metric("energy_joules_total") == 1


@pytest.mark.parametrize(("between", "joules"), [("nothing", 1), ("a sample", 0), ("a reload", 0)])
async def test_what_comes_between_a_decisions_steps_is_not_refreshed_blindly(
    fleet, start, between, joules
):
    local = await start(fleet({"a": {}}, epoch_seconds=1000), policy="poll:1")
    node = local.node
    migration, _ = node.reloader.prepare()
    local.clock.move_to(1_000)
    ending = asyncio.create_task(node.epochs.end_in_steps(0))
    await asyncio.sleep(0)
    assert node.counts.epoch == 1
    if between == "a sample":
        node.planner.record_sample(np.array([0]), 1, 1_000)
    elif between == "a reload":
        node.reloader.switch(migration)
    await ending
    assert node.planner.limiter.budgets.spent_j.sum() == joules


async def test_a_decision_in_steps_lets_reads_in_and_scores_as_a_whole_one(fleet, start):
    sensors = {"a": {}, "b": {"energy_j": 3}}
    stepped = await start(fleet(sensors, epoch_seconds=1000), policy="default")
    whole = await start(fleet(sensors, epoch_seconds=1000), policy="default")
    scores = []
    for local in (stepped, whole):
        local.node.events.refreshes_ordered.subscribe(
            lambda _, scored: scores.append(scored.tolist())
        )
        local.clock.move_to(1_000)
        local.node.counts.count_own([0, 0, 1])
    ending = asyncio.create_task(stepped.node.epochs.end_in_steps(0))
    await asyncio.sleep(0)
    await let_reads_in()
    assert scores == []
    await ending
    whole.node.epochs.order_refreshes(0, 1_000)
    assert scores[0] == scores[1] != [0, 0]


class Broken(RefreshPolicy):
    name = "broken"

    def __init__(self, scores):
        self._scores = scores

    def scores(self, view):
        return self._scores()


@pytest.mark.parametrize("scores", [lambda: 1 / 0, lambda: np.array([np.nan])])
async def test_a_failing_policy_gives_way_to_the_rule(fleet, start, sensor, scores):
    node = await start(fleet({"a": {"energy_j": 0.01}}))
    node.node.policies.swap(Broken(scores))
    await node.read("a")
    await end_epoch(node)
    await end_epoch(node)
    (status,) = node.node.rollout.node_statuses.connected()
    assert status.refresh == "index"
    assert status.fallback.startswith("policy broken failed: ")
    assert node.metric("policy_fallback", decision="refresh") == 1
    assert sensor.hits["a"] == 2


async def test_features_that_cannot_be_had_give_way_to_the_rule(fleet, start, monkeypatch):
    def no_room(_):
        raise MemoryError

    local = await start(fleet({"a": {}}, epoch_seconds=1000), policy="default")
    monkeypatch.setattr("edge_agent.policy.actor.features", no_room)
    local.clock.move_to(1_000)
    await local.node.epochs.end_in_steps(0)
    status = local.node.reporter.status
    assert status.refresh == "index"
    assert status.fallback.endswith("failed: MemoryError")
