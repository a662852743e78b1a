from itertools import product
from math import inf

import numpy as np
import pytest

from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.policy.loading import load_policy
from sim_harness.baselines import polls, ttls
from sim_harness.bound import BoundLimits, lower_bound
from sim_harness.foresight import Plans, Terms
from sim_harness.replay import replay, replay_together
from sim_harness.scenarios import generate
from tests.worlds import workload


class Script(RefreshPolicy):
    name = "script"

    def __init__(self, orders):
        self.orders = orders

    def scores(self, view):
        return self.orders[view.epoch]


def brute_force(world):
    """The least cost of every possible schedule of refreshes, and of every ttl, in a replay."""
    size, slots = len(world.fleet.items), world.fleet.items.slots[0]
    choices = [choice for choice in product([0.0, 1.0], repeat=size) if sum(choice) <= slots]
    schedules = np.array([[*s, choices[0]] for s in product(choices, repeat=world.epochs - 1)])
    orders = schedules.swapaxes(0, 1).reshape(world.epochs, -1)
    scripted = replay_together([world] * len(schedules), Script(orders))
    return min(
        figures.cost for figures in [*scripted, *(baseline.figures for baseline in ttls(world))]
    )


def tiny(rng, sensors, epochs=5, **keys):
    times = np.sort(rng.integers(0, 4 * epochs, 10) / 4)
    reads = [(time, rng.integers(len(sensors)), rng.integers(1, 4)) for time in times]
    return workload(reads, epochs, sensors, **keys)


@pytest.mark.parametrize("seed", range(8))
def test_it_is_the_optimum_where_nothing_is_relaxed(seed):
    rng = np.random.default_rng(seed)
    cost = {"age_cap": int(rng.choice([1, 2, 3, 1_000_000])), "wait_age": 100}
    world = tiny(rng, [{"energy_j": rng.uniform(0, 2)}], 8, lifetime_seconds=inf, cost=cost)
    assert lower_bound(world) == pytest.approx(brute_force(world))


@pytest.mark.parametrize("seed", range(60))
def test_no_schedule_passes_it(seed):
    rng = np.random.default_rng(seed)
    sensors = [
        {
            "energy_j": rng.choice([0, 0.3, 2]),
            "lifetime_seconds": rng.choice([0, 0.5, 1, 2, 2.5, inf]),
            "joules_per_day": rng.choice([inf, inf, inf, 0, 20_000]),
            "min_interval_seconds": rng.choice([0, 0, 0, 2]),
        }
        for _ in range(2)
    ]
    world = tiny(
        rng,
        sensors,
        down=rng.random((5, 2)) < 0.3 if seed % 5 == 0 else None,
        cost={"age_cap": int(rng.choice([1, 2, 50])), "wait_age": rng.choice([0, 1, 50])},
        node=[{"name": "n", "refreshes_per_epoch": int(rng.choice([0, 1, 1, 2]))}],
    )
    assert lower_bound(world) <= brute_force(world) + 1e-9


@pytest.mark.parametrize(
    ("sensors", "keys"),
    [
        ([{"energy_j": 0.1}] * 3, {}),
        ([{"energy_j": 0.1}] * 3, {"node": [{"name": "n", "refreshes_per_epoch": 0}]}),
        ([{"energy_j": 0.1, "joules_per_day": 0}], {}),
        ([{"energy_j": 30, "lifetime_seconds": 1}], {}),
    ],
    ids=["one slot", "no slot", "budget", "lifetime"],
)
def test_what_hinders_every_policy_raises_it(sensors, keys):
    reads = [(epoch + 0.5, sensor, 1) for epoch in (2, 4) for sensor in range(len(sensors))]
    world = workload(reads, 5, sensors, lifetime_seconds=inf, **keys)
    assert 0.97 <= lower_bound(world) / brute_force(world) <= 1 + 1e-9


@pytest.mark.parametrize("window", [1, 2, 4])
def test_the_plan_that_is_told_has_the_cost_that_is_told(window):
    rng = np.random.default_rng(window)
    weights, prices = rng.integers(0, 3, (30, 20)).astype(float), rng.uniform(0, 12, (30, 20))
    never = np.full(20, inf)
    plans = Plans(Terms(np.full(20, window), never, never, never), window)
    age, cost = np.ones(20), np.zeros(20)
    for epoch, refreshed in enumerate(plans.advance(weights, prices)):
        cost += np.minimum(age, window) * weights[epoch] + refreshed * prices[epoch]
        age = np.where(refreshed, 1, age + 1)
    assert plans.least_costs() == pytest.approx(cost)


def test_a_short_window_and_short_stretches_only_lower_it():
    reads = [(epoch, 0, 1) for epoch in range(40)]
    world = workload(reads, 40, [{"energy_j": 30}], cost={"age_cap": 1_000_000})
    exact = lower_bound(world)
    short = BoundLimits(block_epochs=7, cells_at_once=1)
    assert lower_bound(world, limits=short) == pytest.approx(exact)
    assert 0 < lower_bound(world, limits=short._replace(longest_window=4)) < exact


def test_no_policy_passes_it_on_a_fleet():
    world = generate("zipf:epochs=270,sensors=4", 0)
    rules = [replay(world, load_policy(name)).figures for name in ("index", "popular", "default")]
    least = min(
        f.cost for f in [*rules, *(baseline.figures for baseline in polls(world) + ttls(world))]
    )
    assert 0.8 * least < lower_bound(world) <= least
