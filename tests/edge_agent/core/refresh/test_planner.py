from collections import Counter
from math import inf

import numpy as np
import pytest

from edge_agent.core.items import side_by_side
from edge_agent.core.refresh.demand import EpochReads
from edge_agent.core.refresh.features import FEATURE_COUNT, features
from edge_agent.core.refresh.planner import Planner
from edge_agent.policy.rules import Index
from tests.edge_agent.planning import lone_node, own_reads, refreshes

FIRST = np.array([0])


def index_rule_by_hand(prices, slots, age_cap, smoothing, demand):
    ages, averages, all_reads, orders = [1] * len(prices), [0.0] * len(prices), 0, []
    for epochs, counts in enumerate(demand, 1):
        all_reads += sum(counts)
        indices = {}
        for sensor, count in enumerate(counts):
            averages[sensor] += smoothing * (count - averages[sensor])
            rate = averages[sensor] / (1 - (1 - smoothing) ** epochs)
            w = rate / (all_reads / epochs) if all_reads else 0
            a = min(ages[sensor], age_cap - 1)
            indices[sensor] = w * a * (a + 1) / 2 - prices[sensor]
        best = sorted(indices, key=lambda sensor: -indices[sensor])[:slots]
        orders.append(sorted(sensor for sensor in best if indices[sensor] > 0))
        ages = [1 if sensor in orders[-1] else age + 1 for sensor, age in enumerate(ages)]
    return orders


@pytest.mark.parametrize(
    ("slots", "age_cap", "smoothing"), [(1, 50, 0.03), (3, 50, 0.03), (1, 6, 0.03), (2, 20, 0.4)]
)
def test_the_index_rule_follows_its_definition(slots, age_cap, smoothing):
    random = np.random.default_rng(slots + age_cap)
    prices = random.uniform(0.1, 3, 8).tolist()
    demand = random.poisson(3 / np.arange(1, 9), (300, 8))
    demand[:4] = 0
    items = lone_node(*({"energy_j": p} for p in prices), slots=slots, cost={"age_cap": age_cap})
    expected = index_rule_by_hand(prices, slots, age_cap, smoothing, demand.tolist())
    assert sum(map(len, expected)) > 50
    assert refreshes(items, Index(smoothing), demand) == expected


def test_shared_reads_count_like_the_nodes_own():
    planner = Planner(lone_node({}, {}), 0)
    view = planner.observe(
        0, 1, EpochReads(np.array([1.0, 0]), np.array([1.0, 2]), np.full(2, 8.0))
    )
    assert view.demand.weight(0.03) == pytest.approx([0.25, 0.25])


def test_age_counts_epochs_up_to_the_cap():
    planner = Planner(lone_node({}, {}, cost={"age_cap": 4}), 0)
    planner.record_sample(FIRST, 0, 0.5)
    ages = [planner.observe(epoch, epoch + 1, own_reads([0, 0])).age for epoch in range(5)]
    assert np.transpose(ages).tolist() == [[0, 1, 2, 3, 3], [3] * 5]


def test_an_older_sample_or_a_failure_changes_no_age():
    planner = Planner(lone_node({"lifetime_seconds": 20}), 0)
    planner.record_sample(FIRST, 5, 5.5)
    planner.record_sample(FIRST, 2, 2.5)
    planner.limiter.fail(FIRST, 7)
    view = planner.observe(8, 9, own_reads([1]))
    assert (view.age[0], view.seconds_left[0]) == (3, 16.5)


@pytest.mark.parametrize("start", [0.0, -77.25, 1.7e9])
def test_refreshes_keep_the_minimum_interval(start):
    items = lone_node({"energy_j": 0, "min_interval_seconds": 5})
    orders = refreshes(items, Index(), [[1]] * 16, start=start)
    assert [epoch for epoch, rows in enumerate(orders) if rows] == [0, 5, 10, 15]


def test_a_budget_is_kept_and_spent_evenly():
    items = lone_node({"joules_per_day": 96}, epoch_seconds=60, cost={"energy_weight": 0})
    epochs = np.flatnonzero(list(map(len, refreshes(items, Index(), [[1]] * 1440))))
    assert 88 <= len(epochs) <= 97
    assert np.diff(epochs).max() < 30


def test_dead_sensors_leave_the_slot_to_the_living_and_are_still_tried():
    items = lone_node(*[{"energy_j": 0}] * 31)
    orders = refreshes(items, Index(), [[5] * 30 + [1]] * 500, dead=range(30))
    late = Counter(row for rows in orders[100:] for row in rows)
    assert late[30] >= 300
    assert late.total() - late[30] >= 50


def test_fleets_side_by_side_decide_as_they_do_alone():
    fleets = [lone_node({}, {}, {"energy_j": 0.2}), lone_node({}, {}, {}, slots=2)]
    demand = np.random.default_rng(1).poisson(2, (80, 3))
    first, second = (refreshes(items, Index(), demand) for items in fleets)
    planner = Planner(side_by_side(fleets), 0)
    planner.record_sample(np.arange(6), -1, 0)
    for epoch, counts in enumerate(demand):
        reads = EpochReads(*(np.tile(column, 2) for column in own_reads(counts)))
        rows = planner.order(epoch, epoch, Index().scores(planner.observe(epoch, epoch, reads)))
        planner.record_sample(rows, epoch, epoch)
        assert rows.tolist() == first[epoch] + [row + 3 for row in second[epoch]]


@pytest.mark.parametrize("slots", [0, 1])
@pytest.mark.parametrize("age_cap", [1, 1_000_000])
@pytest.mark.filterwarnings("error")
def test_features_are_finite_at_the_ends_of_every_range(slots, age_cap):
    sensors = [
        {"energy_j": 0, "lifetime_seconds": 0},
        {"energy_j": 1e12, "lifetime_seconds": inf},
        {"joules_per_day": 0, "min_interval_seconds": 1e12},
    ]
    items = lone_node(*sensors, slots=slots, epoch_seconds=0.001, cost={"age_cap": age_cap})
    planner = Planner(items, 0)
    for epoch, counts in enumerate([[0, 0, 0], [1e9, 0, 1], [0, 1e9, 0], [0, 0, 0]]):
        rows = features(planner.observe(epoch, epoch, own_reads(counts)))
        assert (rows.shape, rows.dtype) == ((3, FEATURE_COUNT), np.float32)
        assert np.isfinite(rows).all()
