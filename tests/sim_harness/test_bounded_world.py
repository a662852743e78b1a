from dataclasses import asdict, replace
from math import inf

import numpy as np
import pytest

from edge_agent.policy.loading import load_policies, load_policy
from sim_harness.baselines import best_baselines
from sim_harness.belady import Belady
from sim_harness.bounded_world import BoundedWorld
from sim_harness.logs import LogOptions, read_workload
from sim_harness.logs.caches import plain_cache
from sim_harness.replay import replay
from sim_harness.scenarios import generate
from tests.worlds import Constant, workload

LRU = load_policies(["lru"]).replacement


@pytest.fixture(scope="module")
def nasa(shared):
    return read_workload(shared / "data/nasa_19950801.tsv.gz", None, LogOptions(key_column="url"))


@pytest.mark.parametrize(
    ("spec", "capacity", "misses", "tolerance"),
    [
        ("fifo", 20, 21_380, 0),
        ("fifo", 208, 9_085, 0),
        ("lru", 20, 19_883, 0),
        ("lru", 208, 7_666, 0),
        ("belady", 20, 12_818, 0),
        ("belady", 208, 4_421, 0),
        ("sieve", 20, 15_199, 0),
        ("s3fifo", 208, 6_245, 0.01),
        ("w-tinylfu", 208, 6_298, 0.03),
    ],
)
def test_misses_are_those_of_libcachesim(nasa, spec, capacity, misses, tolerance):
    world = replace(nasa, fleet=plain_cache(nasa.fleet, capacity))
    policy = load_policies([spec], None, {"belady": Belady()}).replacement
    figures = replay(world, None, replacement=policy).figures
    assert figures.misses == pytest.approx(misses, rel=tolerance)
    assert figures.evictions == figures.misses - capacity


def cells(reads, **hub):
    """`east` and `west` ask each other, then `hub`, then `root`, which has the sensors."""
    leaf = {"parent": "hub", "capacity": 1, "delay_seconds": 10, "neighbour_delay_seconds": 1}
    nodes = [
        {"name": "root", "capacity": 3, "refreshes_per_epoch": 0},
        {"name": "hub", "parent": "root", "capacity": 2, "delay_seconds": 100, **hub},
        {"name": "east", "neighbours": ["west"], **leaf},
        {"name": "west", "neighbours": ["east"], **leaf},
    ]
    sensors = [{"node": "root", "delay_seconds": 1000, "size_mb": 1000}] * 3
    rows = [(time, sensor, 1) for time, _, sensor in reads]
    world = workload(rows, int(reads[-1][0]) + 1, sensors, node=nodes, lifetime_seconds=20)
    world.requests.node[:] = [world.fleet.tree.number[node] for _, node, _ in reads]
    return world


def test_each_tier_answers_once():
    reads = [
        (0, "east", 0),  # the sensor
        (1, "east", 0),  # its own cache
        (2, "west", 0),  # its neighbour
        (3, "east", 1),  # the sensor
        (4, "west", 2),  # the sensor, and hub lets 0 go
        (5, "east", 0),  # root, and hub lets 1 go
        (6, "west", 0),  # its neighbour
        (7, "west", 2),  # hub
    ]
    decisions = []
    world = BoundedWorld(cells(reads), None, LRU, on_decision=decisions.append)
    figures = world.run()
    assert figures.hits == {"own": 1, "neighbour": 2, "parent": 1, "upstream": 1, "sensor": 3}
    assert (figures.misses, figures.hit_ratio) == (7, 1 / 8)
    assert figures.mean_delay_seconds == (3 * 1111 + 2 * 1 + 111 + 11) / 8
    cached_ages = 1 + 2 + 5 + 6 + 3
    assert figures.mean_age == (3 * 50 + cached_ages) / 8
    assert figures.freshness == pytest.approx(1 - cached_ages / 20 / 8)
    assert (figures.energy_j, figures.traffic_mb) == (3, 7000)
    assert figures.cost == figures.mean_age + (3 + 7) / 8
    assert [row[1:] for row in decisions if row.request in (4, 5)] == [
        (4, "root", "fetch", "s2"),
        (4, "hub", "evict", "s0"),
        (4, "west", "evict", "s0"),
        (5, "hub", "evict", "s1"),
        (5, "east", "evict", "s1"),
    ]


@pytest.mark.parametrize(("second_read", "copies"), [(0, 2 + 2), (1, 2 + 1)])
def test_a_new_sample_is_pushed_only_to_its_holders(second_read, copies):
    reads = [(0, "east", 0), (1, "west", second_read), (30, "east", 0)]
    world = BoundedWorld(cells(reads), None, LRU)
    assert world.run().traffic_mb == 1000 * copies
    (at_west,) = world.stores[3].held.values()
    assert (at_west.item, at_west.taken_at) == (second_read, 1 if second_read else 30)


def test_an_unbounded_parent_starts_full():
    figures = replay(cells([(0, "east", 0)], capacity=None), None, replacement=LRU).figures
    assert (figures.hits["parent"], figures.fetches, figures.mean_age) == (1, 0, 1)


def test_a_full_owner_refreshes_only_what_it_holds():
    node = [{"name": "a", "capacity": 1, "refreshes_per_epoch": 2}]
    world = workload([(0, 1, 1)], 3, [{}, {}], node=node)
    decisions = replay(world, Constant(1.0), record=True, replacement=LRU).decisions
    assert [row[3:] for row in decisions] == [("fetch", "s1"), *[("refresh", "s1")] * 3]


def test_a_closed_gate_gives_the_stale_sample_or_none():
    node = [{"name": "a", "capacity": 1, "refreshes_per_epoch": 0}]
    sensors = [{"min_interval_seconds": 99, "lifetime_seconds": 2}, {}]
    reads = [(0, 0, 1), (5, 0, 1), (6, 1, 1), (7, 0, 1)]
    world = workload(reads, 8, sensors, node=node, cost={"wait_age": 0})
    figures = replay(world, None, replacement=LRU).figures
    assert (figures.misses, figures.fetches, figures.freshness) == (4, 2, 0.5)
    assert figures.mean_age == (5 + 50) / 4


def test_a_sample_larger_than_the_cache_is_bypassed_each_time():
    node = [{"name": "a", "capacity_mb": 1, "refreshes_per_epoch": 0}]
    world = workload([(0, 0, 2)], 1, [{"size_mb": 2}], node=node, lifetime_seconds=inf)
    decisions = replay(world, None, record=True, replacement=LRU).decisions
    assert [(row.request, row.action) for row in decisions] == [
        (position, action) for position in (0, 1) for action in ("fetch", "bypass")
    ]


@pytest.mark.parametrize(("spec", "failing"), [("index", 0), ("default", 0.5), ("ttl:3", 0.5)])
def test_a_bounded_node_that_takes_no_part_changes_nothing(spec, failing):
    """So the two worlds agree on refreshes, outages, gates and every figure."""
    world = generate(f"steady:epochs=60,nodes=2,lifetime=8,failing={failing},min_interval=2", 1)
    fleet = world.fleet
    root = fleet.tree.root
    assert root not in {*world.requests.node.tolist(), *fleet.items.node.tolist()}
    nodes = [node.model_copy(update={"delay_seconds": 0.5}) for node in fleet.nodes]
    sensors = [sensor.model_copy(update={"delay_seconds": 3.0}) for sensor in fleet.sensors]
    fleet = fleet.changed(node=list(nodes), sensor=sensors)
    expected = replay(replace(world, fleet=fleet), load_policy(spec), record=True)
    nodes[root] = nodes[root].model_copy(update={"capacity": 1})
    bounded = replace(world, fleet=fleet.changed(node=nodes))
    actual = replay(bounded, load_policy(spec), record=True, replacement=LRU)
    assert [row for row in actual.decisions if row.action != "evict"] == expected.decisions
    assert expected.figures.mean_delay_seconds > 0
    # Only an unbounded fleet is charged traffic for a fetch that failed.
    apart = {"evictions", "traffic_mb", "cost"} if failing else {"evictions"}
    for key, value in asdict(expected.figures).items():
        assert key in apart or getattr(actual.figures, key) == pytest.approx(value), key


def test_the_refresh_baselines_heed_the_capacity():
    rng = np.random.default_rng(0)
    reads = [(time, rng.integers(4), 1) for time in range(20)]
    world = workload(reads, 20, [{}] * 4, node=[{"name": "a", "capacity": 2}])
    baselines = best_baselines(world)
    assert len(baselines) == 4
    for name, figures in baselines:
        assert figures == replay(world, load_policy(name)).figures
        assert figures.evictions
