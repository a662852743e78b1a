"""An item with a goal is sampled by its schedule, whatever the refresh policy and the readers."""

import numpy as np
import pytest

from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.schedule import SampleValues
from edge_agent.core.refresh.snapshot import export_rows, import_rows
from edge_agent.policy.loading import load_policy
from edge_agent.policy.tolerance import BackoffRule, FixedIntervalRule
from sim_harness.replay import replay
from tests.edge_agent.planning import lone_node, refreshes
from tests.worlds import Constant, workload

FIRST = np.array([0])


def epochs_of(orders, row):
    return [epoch for epoch, rows in enumerate(orders) if row in rows]


def tracking(policy, *sensors):
    fleet = workload([], 1, sensors).fleet
    planner = Planner(fleet.items, 0.0)
    planner.schedule.track(fleet.tolerance_sensors(), policy, BackoffRule(), origin=0.0)
    return planner


def sample(planner, at, *numbers):
    values = SampleValues(np.arange(len(numbers)), np.array(numbers), np.zeros(len(numbers), bool))
    planner.record_sample(FIRST, int(at), at, values=values)


def test_a_longest_interval_alone_is_polling_and_takes_no_slot():
    items = lone_node({"max_interval_seconds": 4}, {"max_interval_seconds": "4s"}, {})
    orders = refreshes(items, Constant(1.0), np.zeros((12, 3)))
    assert epochs_of(orders, 0) == epochs_of(orders, 1) == [3, 7, 11]
    assert epochs_of(orders, 2) == list(range(12))


@pytest.mark.parametrize(
    ("limit", "gap"), [({"min_interval_seconds": 10}, 10), ({"joules_per_day": 4320}, 20)]
)
def test_limits_outrank_goals(limit, gap):
    orders = refreshes(
        lone_node({"max_interval_seconds": 2, **limit}), Constant(0.0), np.zeros((99, 1))
    )
    assert set(np.diff(epochs_of(orders, 0))[1:]) == {gap}


def test_a_dead_sensor_is_tried_ever_later_but_no_later_than_usual():
    items = lone_node({"max_interval_seconds": 300})
    orders = refreshes(items, Constant(0.0), np.zeros((1_600, 1)), dead=[0])
    assert np.diff(epochs_of(orders, 0)).tolist() == [10, 20, 40, 80, 160, 300, 300, 300]


@pytest.mark.parametrize("node", [{}, {"capacity": 1}])
@pytest.mark.parametrize(("sleeps", "waits"), [(False, 8), (True, 0)])
def test_no_reader_wakes_a_sensor_that_sleeps(node, sleeps, waits):
    keys = {"max_interval_seconds": 50, "lifetime_seconds": 1, "sleeps": sleeps}
    reads = [(time, 0, 1) for time in range(5, 45, 5)]
    world = workload(reads, 45, [keys], node=[{"name": "barn", **node}])
    assert replay(world, load_policy("index")).figures.fetches == waits


def test_with_the_default_lifetime_readers_cause_no_fetch():
    reads = [(time + 0.5, 0, 1) for time in range(900)]
    world = workload(reads, 900, [{"max_interval_seconds": "5m"}])
    figures = replay(world, load_policy("default")).figures
    assert (figures.fetches, figures.misses) == (3, 0)


def test_the_liveliest_view_of_a_source_sets_its_pace():
    views = [{"source": "http://x.invalid/", "extract": f"/{key}", "tolerance": 1} for key in "ab"]
    gaps = []
    for speed in (0, 0.02):
        planner, at = tracking(BackoffRule(), *views), 0.0
        for _ in range(200):
            sample(planner, at, 20.0, speed * at)
            gap, at = planner.schedule.due_at[0] - at, planner.schedule.due_at[0]
        gaps.append(gap)
    assert gaps[0] > 1_000
    assert gaps[1] < 100


def test_the_rule_takes_over_from_a_policy_that_fails():
    class Broken(FixedIntervalRule):
        def decide(self, view):
            raise ValueError("it gave NaN")

    planner = tracking(Broken(1), {"tolerance": 1})
    sample(planner, 0.0, 20.0)
    assert (planner.schedule.tracker.policy.name, planner.schedule.fault) == (
        "backoff",
        "it gave NaN",
    )
    assert 0 < planner.schedule.due_at[0] < np.inf


@pytest.mark.parametrize(("keys", "due_at"), [({}, 600), ({"max_interval_seconds": 60}, -np.inf)])
def test_the_next_sample_outlasts_a_reload_unless_the_goal_is_now_stricter(keys, due_at):
    before = tracking(FixedIntervalRule(600), {"tolerance": 1})
    sample(before, 0.0, 20.0)
    after = tracking(FixedIntervalRule(600), {"tolerance": 1, **keys})
    import_rows(after, FIRST, export_rows(before, FIRST), now=10)
    assert after.schedule.due_at[0] == due_at


def test_no_back_off_outlasts_the_longest_interval():
    items = lone_node({"max_interval_seconds": "30m"}, epoch_seconds=600)
    orders = refreshes(items, Constant(0.0), np.zeros((200, 1)), dead=[0])
    assert np.diff(epochs_of(orders, 0)).max() == 3
