import runpy
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from pettingzoo.test.state_test import test_parallel_env as check_parallel_state

from edge_agent.policy.loading import load_policy
from freshedge import BadInputError, make_env
from sim_harness.environments.sensing import SensingWorld, draw_workload
from sim_harness.environments.sensing_baselines import least_cost, policy_costs
from sim_harness.environments.sensing_envs import OneNodeEnv
from sim_harness.replay import replay
from sim_harness.scenarios import generate
from tests.sim_harness.environments.tiny import tiny_workload

SMALL = {"epochs": 400, "episode_steps": 60}


def test_the_libraries_accept_the_environments():
    check_env(make_env("dqn-age-energy", **SMALL), skip_render_check=True)
    parallel_api_test(make_env("multi-agent-sac", **SMALL), num_cycles=100)
    check_parallel_state(make_env("multi-agent-sac", **SMALL))


@pytest.mark.parametrize("paper", ["dqn-age-energy", "multi-agent-sac"])
def test_seeds_repeat_a_whole_episode(paper):
    def episode(world_seed, seed):
        env = make_env(paper, world_seed=world_seed, **SMALL)
        steps = [env.reset(seed=seed)]
        for step in range(60):
            one = paper == "dqn-age-energy"
            steps.append(env.step(step % 7 if one else dict.fromkeys(env.agents, step % 7)))
        with pytest.raises(BadInputError, match="call reset"):
            env.step(0)
        return repr(steps)

    assert episode(1, 5) == episode(1, 5)
    assert len({episode(1, 5), episode(1, 6), episode(2, 5)}) == 3


@pytest.mark.parametrize(("foresight", "shown"), [(False, [1, 3]), (True, [2, 2])])
def test_one_node_follows_the_papers_equations(foresight, shown):
    workload = tiny_workload([[5, 0], [1, 3], [2, 2]], [0.5, 4], age_cap=2)
    env = OneNodeEnv(workload, foresight=foresight)
    env.reset()
    seen, reward, *_ = env.step(1)
    assert (seen.tolist(), reward) == ([1, 2, *shown], -(7 / 4 + 0.5))
    assert env.step(0)[1:4] == (-2, False, True)


def test_many_nodes_see_their_own_reads_and_share_the_cost():
    env = make_env("multi-agent-sac", sensors=2, epochs=2, energy_weight=2, traffic_weight=3)
    env.reset()
    seen, rewards, *_ = env.step({"node_0": 0, "node_1": 2, "node_2": 1})
    workload, ages = env.world.workload, [2, 2, 2, 1, 1, 2]
    rows = workload.requests.during(1, 2)
    prices = sum(2 * s.energy_j + 3 * 2 * s.size_mb / 1000 for s in workload.fleet.sensors[3:5])
    cost = np.average(np.take(ages, rows.sensor), weights=rows.count) + prices
    assert list(rewards.values()) == pytest.approx([-cost] * 3)
    own = np.bincount(rows.sensor, rows.count * (rows.node == 2), 6)
    assert seen["node_1"].tolist() == [*ages, *own]
    assert env.state().tolist() == np.concatenate(list(seen.values())).tolist()


@pytest.mark.parametrize("name", ["index", "default"])
def test_a_policy_costs_what_replay_says_where_every_epoch_is_as_busy(name):
    workload = generate("zipf:epochs=200,sensors=4", 0)
    epoch, rng = np.repeat(np.arange(200), 9), np.random.default_rng(0)
    drawn = workload.requests.take(rng.integers(len(workload.requests), size=len(epoch)))
    even = replace(drawn, epoch=epoch, time=epoch.astype(float), count=np.ones_like(epoch))
    workload = replace(workload, requests=even)
    costs = policy_costs(workload, load_policy(name))
    assert (costs.age * 199 + 1) / 200 == pytest.approx(
        replay(workload, load_policy(name)).figures.mean_age
    )
    before_last = replay(workload.between(0, 199), load_policy(name)).figures
    assert costs.energy_j * 199 == pytest.approx(before_last.energy_j)
    assert costs.traffic_mb * 199 == pytest.approx(before_last.traffic_mb)
    assert least_cost(workload) < costs.cost


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_lies_just_under_the_best_of_all_plans(seed):
    rng = np.random.default_rng(seed)
    reads = rng.integers(0, 9, (7, 2)) * rng.integers(1, 30, (7, 1))
    workload = tiny_workload(reads, rng.uniform(0.1, 2, 2))
    world = SensingWorld(workload)
    best = min(
        world.play(lambda world, plan=plan: [plan[world.epoch]]).cost
        for plan in product(range(3), repeat=6)
    )
    assert 0.95 * best < least_cost(workload) <= best + 1e-9


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: make_env("dqn-age"), "did you mean 'dqn-age-energy'"),
        (lambda: make_env("dqn-age-energy", capacity=3), "unknown setting 'capacity'"),
        (lambda: make_env("dqn-age-energy", sensors=0), "sensors should be greater"),
        (lambda: make_env("dqn-age-energy", nodes=2, epochs=5), "has one node"),
        (lambda: make_env("multi-agent-sac", epochs=1), "at least 2 epochs"),
        (lambda: make_env("multi-agent-sac", epochs=5, episode_steps=0), "episode_steps"),
        (lambda: SensingWorld(draw_workload(0, epochs=5)).step([0, 11, 0]), "from 0 to 10"),
    ],
)
def test_bad_input(attempt, cause):
    with pytest.raises(BadInputError, match=cause):
        attempt()


def test_the_example_trains_an_outside_agent(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["outside_agent.py", "1500"])
    runpy.run_path(str(Path(__file__).parents[3] / "examples/outside_agent.py"))
    before, after = (float(line.split()[4]) for line in capsys.readouterr().out.splitlines())
    assert after < before
