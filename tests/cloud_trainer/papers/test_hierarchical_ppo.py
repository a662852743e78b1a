import numpy as np
import pytest
import torch

from cloud_trainer.papers.hierarchical_ppo.experiment import FRESHNESS_PPO, jobs
from cloud_trainer.papers.hierarchical_ppo.ppo import Ppo, PpoBatch
from sim_harness.environments.hierarchy_env import HierarchyEnv
from sim_harness.environments.transient import TransientWorld
from sim_harness.environments.transient_baselines import hit_ratio
from sim_harness.environments.transient_episodes import LogScaled
from tests.cloud_trainer.papers.autograd import Twin
from tests.sim_harness.environments.tiny_demand import tiny_demand


def tiny_env(reward="hits"):
    """Two sensors in turn, and one slot at each node. Only the first lives until its next read."""
    demand = tiny_demand([0, 7] * 8, [99] + [1] * 7, leaves=[0, 0, 1, 1] * 4)
    return LogScaled(HierarchyEnv(TransientWorld(demand, 1, 1), reward=reward))


@pytest.mark.parametrize("reward", ["hits", "freshness"])
def test_ppo_finds_the_optimum_of_a_tiny_world_and_the_untrained_one_does_not(reward):
    learner = Ppo([tiny_env(reward) for _ in range(16)], seed=0)
    assert hit_ratio(tiny_env().play(learner.greedy)) < 0.3
    learner.learn(5_120)
    assert hit_ratio(tiny_env().play(learner.greedy)) == 7 / 16


def test_updates_are_those_of_autograd_on_the_papers_losses():
    learner, rng = Ppo([tiny_env()], seed=0), np.random.default_rng(0)
    twin = Twin(learner.networks, torch.tanh)
    adam = torch.optim.Adam(twin.weights, 0.001, eps=1e-5)
    for _ in range(5):
        columns = rng.normal(size=(32, 11)), rng.integers(2, size=(32, 2))
        columns += rng.normal(-1.4, 0.3, 32), *rng.normal(size=(2, 32))
        batch = PpoBatch(*(column.astype("f4") for column in columns))
        learner.update(batch)

        states, actions, log_chances, advantages, returns = map(torch.tensor, batch)
        logits, values = twin(states)
        policy = torch.distributions.Bernoulli(logits=logits)
        ratios = (policy.log_prob(actions).sum(1) - log_chances).exp()
        advantages = (advantages - advantages.mean()) / advantages.std()
        surrogate = torch.minimum(ratios * advantages, ratios.clamp(0.8, 1.2) * advantages)
        loss = 0.5 * (values[:, 0] - returns).square() - surrogate - 0.01 * policy.entropy().sum(1)
        adam.zero_grad()
        loss.mean().backward()
        torch.nn.utils.clip_grad_norm_(twin.weights, 0.5)
        adam.step()
    twin.assert_equal()


@pytest.mark.parametrize("method", ["ppo", FRESHNESS_PPO, "lru", "lfu", "default", "ceiling"])
def test_a_full_run_covers_the_24_settings(method):
    points = [job.point for job in jobs(False) if job.method == method]
    assert len({(one["rate"], one["skew"]) for one in points if one["popularity"] == "same"}) == 24
