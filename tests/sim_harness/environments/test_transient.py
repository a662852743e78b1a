from itertools import product

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec, NodeSpec, SensorSpec
from freshedge import BadInputError, make_env
from sim_harness.bounded_world import BoundedWorld
from sim_harness.environments.hierarchy_env import HierarchyEnv, HierarchySettings
from sim_harness.environments.transient import TransientWorld, draw_demand
from sim_harness.environments.transient_baselines import (
    ceiling,
    hit_ratio,
    hit_ratios,
    least_cost,
    most_alive,
    replacement_policy,
)
from sim_harness.environments.transient_cache_env import (
    CacheSettings,
    TransientCacheEnv,
    cost,
    freshness,
)
from sim_harness.environments.transient_episodes import LogScaled
from sim_harness.workload import Requests, Workload
from tests.sim_harness.environments.tiny_demand import tiny_demand

ONE_NODE, TIERS = "max-entropy-replacement", "hierarchical-ppo"
SMALL = {"reads": 400, "episode_steps": 60}


@pytest.mark.parametrize(
    ("paper", "settings"),
    [(ONE_NODE, {}), (TIERS, {}), (TIERS, {"parent_capacity": 0, "reward": "freshness"})],
)
def test_gymnasium_accepts_the_environments(paper, settings):
    check_env(make_env(paper, **SMALL, **settings), skip_render_check=True)


@pytest.mark.parametrize("paper", [ONE_NODE, TIERS])
def test_seeds_repeat_a_whole_episode_within_its_space(paper):
    def episode(world_seed, seed):
        env = make_env(paper, world_seed=world_seed, capacity=3, **SMALL)
        env.action_space.seed(0)
        steps = [env.reset(seed=seed)] + [env.step(env.action_space.sample()) for _ in range(60)]
        assert all(step[0] in env.observation_space for step in steps)
        assert [step[3] for step in steps[1:]] == [False] * 59 + [True]
        with pytest.raises(BadInputError, match="call reset"):
            env.step(env.action_space.sample())
        return repr(steps)

    assert episode(1, 5) == episode(1, 5)
    assert len({episode(1, 5), episode(1, 6), episode(2, 5)}) == 3


@pytest.mark.parametrize("rule", ["lru", "lfu", "least-fresh"])
@pytest.mark.parametrize("parent", [0, 4])
def test_a_rule_hits_as_it_does_in_a_fleet(rule, parent):
    demand = draw_demand(0, reads=1_500, sensors=30, rate=3, skews=[1], lifetimes=(2, 14))
    nodes = [NodeSpec(name="leaf", capacity=3, parent="top" if parent else None)]
    nodes += [NodeSpec(name="top", capacity=parent)] if parent else []
    nodes = [node.model_copy(update={"refreshes_per_epoch": 0}) for node in nodes]
    sensors = [
        SensorSpec(name=f"s{at}", node=nodes[-1].name, lifetime_seconds=lifetime)
        for at, lifetime in enumerate(demand.lifetimes.tolist())
    ]
    # A fleet starts with a sample of each sensor, so these reads come after all have expired.
    time = demand.time + 20
    reads = Requests(time.astype(int), time, demand.leaf, demand.sensor, demand.leaf + 1)
    workload = Workload(Fleet(FleetSpec(node=nodes, sensor=sensors)), reads, int(time[-1]) + 1)
    policy = replacement_policy(rule)
    figures = BoundedWorld(workload, None, policy).run()
    age_shares = TransientWorld(demand, 3, parent, policy).play()
    assert np.isnan(age_shares).sum() == figures.fetches
    assert freshness(demand, age_shares).mean() == pytest.approx(figures.freshness)


def test_one_node_follows_the_papers_equations():
    demand = tiny_demand([0, 1, 0, 1, 0, 0, 1], [5, 10], delays=[1.5, 2])
    env = TransientCacheEnv(TransientWorld(demand, 2, weight=0.6))
    env.reset()
    steps = [env.step(action) for action in (2, 0, 1, 1, 0, 1, 0)]
    assert steps[0][0].tolist() == pytest.approx([2, 1, 0, 0, 1, (5 - 1 - 1.5) / 5])
    assert steps[3][0].tolist() == pytest.approx([1, 4, 2, (10 - 1 - 2) / 10, 0, 0])
    # The sixth read puts sensor 0 in the place of a live sample, though a slot is free.
    assert steps[5][0].tolist() == pytest.approx([2, 6, 1, 0.5, 0, 0])
    assert [step[1] for step in steps] == pytest.approx([0.6, 0.6, 1 - 0.6 * 2 / 5, *[0.6] * 4])
    served = freshness(demand, np.array(env.world.age_shares))
    assert served[:3] == pytest.approx([0.7, 0.8, 0.3])


def test_the_hierarchy_follows_the_papers_equations():
    demand = tiny_demand([0, 0, 1, 1], [4, 2], times=[0, 1, 2, 9], leaves=[0, 1, 0, 1])

    def steps(reward):
        env = HierarchyEnv(TransientWorld(demand, 1, 1), reward=reward)
        env.reset()
        return [env.step(np.array(action)) for action in ([0, 1], [1, 0], [1, 0])]

    first, second, third = steps("hits")
    assert first[0].tolist() == [0, 0, 0, 0, 0, 0, 1, 0.25, 0, 1, 4]
    # The parent answered leaf 1, whose copy is as old as the parent's.
    assert second[0].tolist() == [0, 0, 0, 1, 0.5, 0, 1, 0.5, 1, 2, 2]
    assert third[0].tolist() == [0] * 9 + [2, 2]
    assert [first[1], second[1], third[1]] == pytest.approx([0, 40 / 3, 40 / 10 - 2 * 2])
    assert [step[1] for step in steps("freshness")] == [0, 0.75, 0]


def test_keeping_everything_is_least_fresh_first():
    world = HierarchySettings(reads=1_000, rate=2).world()
    kept = LogScaled(HierarchyEnv(world)).play(lambda _: np.array([1, 1]))
    np.testing.assert_array_equal(kept, world.play())


@pytest.mark.parametrize("seed", range(3))
def test_no_plan_passes_the_ceiling_or_the_bound_and_one_reaches_the_ceiling(seed):
    demand = draw_demand(
        seed, reads=6, sensors=2, rate=1, skews=[1], lifetimes=(3, 5), delays=(0, 1)
    )
    env = LogScaled(TransientCacheEnv(TransientWorld(demand, 2)))
    plans = [iter(plan) for plan in product(range(3), repeat=6)]
    runs = [env.play(lambda _, plan=plan: next(plan)) for plan in plans]
    assert max(map(hit_ratio, runs)) == hit_ratio(ceiling(demand))
    assert least_cost(demand, 0) == pytest.approx(1 - hit_ratio(ceiling(demand)))
    for weight in (0.3, 0.6, 1):
        assert least_cost(demand, weight) <= min(cost(run, weight).mean() for run in runs) + 1e-12


def test_the_bound_fetches_early_where_that_pays():
    demand = tiny_demand([0] * 5, [10], times=[0, 1, 8, 8, 9])
    assert least_cost(demand, 0.5) == pytest.approx(2 * (0.5 + 0.5 * 0.1) / 5)


def test_the_papers_capacity_never_binds_and_a_smaller_one_does():
    demand = CacheSettings(skew=0.9, reads=5_000).world().demand
    unlimited = ceiling(demand)
    alive = most_alive(demand, unlimited)
    assert 50 < alive < 100
    np.testing.assert_array_equal(TransientWorld(demand, alive).play(), unlimited)
    assert hit_ratio(TransientWorld(demand, 25).play()) < hit_ratio(unlimited) - 0.03
    few = tiny_demand([0, 1, 0, 2, 3], [3, 1, 9, 9], times=[0, 1, 1.5, 2.5, 4])
    assert most_alive(few, ceiling(few)) == 2


@pytest.mark.parametrize("rate", [0.5, 2])
def test_the_ceiling_is_that_of_poisson_reads_and_is_lower_with_regions(rate):
    demand = HierarchySettings(rate=rate, reads=15_000).world().demand
    shares = 1 / np.arange(1, 101) / (1 / np.arange(1, 101)).sum()
    hits_per_fetch = rate * shares * demand.lifetimes
    expected = shares @ (hits_per_fetch / (1 + hits_per_fetch))
    assert hit_ratio(ceiling(demand)) == pytest.approx(expected, abs=0.015)
    regional = HierarchySettings(rate=rate, reads=5_000, regional=True).world().demand
    assert hit_ratio(ceiling(regional)) < expected - 0.02


def test_hit_ratios_by_band():
    bands = hit_ratios(np.array([np.nan, 0, 0.5]), np.array([1, 2, 3]), [2, 3, 4])
    np.testing.assert_array_equal(bands, [(2, 0.5), (3, 1), (4, np.nan)])


@pytest.mark.parametrize(
    ("paper", "settings", "cause"),
    [
        (ONE_NODE, {"regional": True}, "unknown setting 'regional'; there are"),
        (ONE_NODE, {"weight": 2}, "weight: should be less than or equal to 1, not 2"),
        (ONE_NODE, {"capacity": 0}, "capacity: should be greater"),
        (TIERS, {"rate": float("nan")}, "rate: should be"),
        (TIERS, {"reward": "age"}, "reward: should be 'hits' or 'freshness'"),
        (TIERS, {"episode_steps": 0}, "episode_steps"),
    ],
)
def test_bad_settings(paper, settings, cause):
    with pytest.raises(BadInputError, match=cause):
        make_env(paper, **settings)


@pytest.mark.parametrize(("paper", "action"), [(ONE_NODE, 101), (ONE_NODE, -1), (TIERS, [1])])
def test_bad_actions(paper, action):
    env = make_env(paper, **SMALL)
    env.reset()
    with pytest.raises(BadInputError, match="an action is one of"):
        env.step(action)
