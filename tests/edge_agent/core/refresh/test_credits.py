"""A sensor is refreshed no more than its readers call for."""

import numpy as np
import pytest

from edge_agent.core.refresh.credits import MOST_CREDITS
from edge_agent.policy.loading import load_policy
from sim_harness.comparison import compare
from sim_harness.replay import replay, replay_together
from tests.edge_agent.planning import lone_node, refreshes
from tests.worlds import workload

EPOCHS = 1_200
WEIGHTS = [{}, *({"cost": {"energy_weight": weight}} for weight in (0, 0.001, 1, 100))]


def every(seconds):
    return [(time, 0, 1) for time in range(0, EPOCHS, seconds)]


def test_the_shipped_policy_never_fetches_a_fleet_that_nobody_reads():
    fleets = [workload([], 200, [{}] * size, **keys) for keys in WEIGHTS for size in (1, 60)]
    assert {run.fetches for run in replay_together(fleets, load_policy("default"))} == {0}


@pytest.mark.parametrize("keys", WEIGHTS)
def test_the_shipped_policy_leaves_alone_what_is_not_read_or_no_longer(keys):
    demand = [[1, epoch < 20, 0] for epoch in range(700)]
    orders = refreshes(lone_node({}, {}, {}, slots=3, **keys), load_policy("default"), demand)
    assert not any(2 in rows for rows in orders)
    assert not any(1 in rows for rows in orders[520:])
    assert any(0 in rows for rows in orders[520:])


@pytest.mark.parametrize("name", ["default", "index", "index:0.3"])
def test_without_a_cost_table_refreshes_never_outnumber_reads(name):
    rng = np.random.default_rng(0)
    demand = rng.poisson([0.01, 0.03, 0.1, 0.3], (EPOCHS, 4))
    made = np.zeros_like(demand)
    items = lone_node(*[{"energy_j": 0.01}] * 4, slots=4)
    for epoch, rows in enumerate(refreshes(items, load_policy(name), demand)):
        made[epoch, rows] = 1
    assert (made.cumsum(axis=0) <= demand.cumsum(axis=0)).all()
    assert made.sum() > demand.sum() / 2


def test_a_burst_of_reads_earns_only_a_few_refreshes():
    demand = [[1_000]] + [[0]] * 100
    orders = refreshes(lone_node({"energy_j": 0}), load_policy("index"), demand)
    assert sum(map(len, orders)) == MOST_CREDITS


def test_a_dashboard_costs_one_fetch_a_read_and_is_served_at_once():
    dashboards = [workload(every(seconds), EPOCHS) for seconds in (10, 30, 60, 300)]
    *timed, slow = runs = replay_together(dashboards, load_policy("default"))
    assert all(run.fetches <= run.requests + MOST_CREDITS for run in runs)
    assert all(run.misses <= 3 and run.mean_age < 10 for run in timed)
    assert slow.misses == slow.requests - 1


def test_a_cost_table_lifts_the_limit_and_polling_has_none():
    stated = replay(workload(every(10), EPOCHS, cost={}), load_policy("index")).figures
    assert stated.fetches > 2 * stated.requests
    assert replay(workload([], 100), load_policy("poll:5")).figures.fetches == 20


def test_compare_shows_the_fleet_as_it_runs():
    fleet = workload(every(10)[:20], 200)
    runs = {run.name: run.figures for run in compare(fleet).runs}
    assert runs["default"] == replay(fleet, load_policy("default")).figures
