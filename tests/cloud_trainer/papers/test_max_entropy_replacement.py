from math import log

import numpy as np
import pytest
import torch

from cloud_trainer.papers.max_entropy_replacement.baselines import DRL_CACHE, IOT_CACHE, Baseline
from cloud_trainer.papers.max_entropy_replacement.td_meac import TdMeac
from sim_harness.environments.transient import TransientWorld
from sim_harness.environments.transient_baselines import hit_ratio
from sim_harness.environments.transient_cache_env import TransientCacheEnv
from sim_harness.environments.transient_episodes import LogScaled
from tests.cloud_trainer.papers.autograd import Twin
from tests.sim_harness.environments.tiny_demand import tiny_demand


def tiny_env():
    """One slot. The first sample must be kept, and the second, which is never read, declined."""
    return LogScaled(TransientCacheEnv(TransientWorld(tiny_demand([0, 7, 0], [9] * 8), 1)))


@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (lambda: TdMeac(tiny_env(), 0, learning_rate=0.002, batch=32), 600),
        (lambda: Baseline(DRL_CACHE, [tiny_env] * 10, 0, 250), 3_000),
        (lambda: Baseline(IOT_CACHE, [tiny_env] * 10, 0, 250), 2_000),
    ],
    ids=["td-meac", "drl-cache", "iot-cache"],
)
def test_a_learner_finds_the_optimum_of_a_tiny_world_and_the_untrained_one_does_not(make, steps):
    def hits():
        return hit_ratio(tiny_env().play(lambda state: np.argmax(learner.logits(state))))

    torch.set_num_threads(1)
    learner = make()
    assert hits() == 0
    learner.learn(steps)
    assert hits() == pytest.approx(1 / 3)


def test_updates_are_those_of_autograd_on_the_papers_losses():
    learner, rng = TdMeac(tiny_env(), 0, learning_rate=0.001), np.random.default_rng(0)
    actor, critics, targets = (
        Twin(one, torch.relu) for one in (learner.actor, learner.critics, learner.targets)
    )
    log_alpha = torch.tensor(log(0.2), requires_grad=True)
    adam = torch.optim.Adam([*actor.weights, *critics.weights, log_alpha], 0.001)
    for _ in range(5):
        state, following = rng.normal(size=(2, 16, 4)).astype("f4")
        action, reward = rng.integers(2, size=16), rng.random(16, "f4")
        learner.update(state, action, reward, following)

        alpha = log_alpha.exp().detach()
        log_next, log_now = (actor(rows)[0].log_softmax(1) for rows in (following, state))
        soft_value = (log_next.exp() * (targets(following).amin(0) - alpha * log_next)).sum(1)
        values, wanted = critics(state), torch.tensor(reward) + 0.99 * soft_value.detach()
        loss = (values[:, range(16), action] - wanted).square().mean(1).sum() / 2
        loss += (log_now.exp() * (alpha * log_now - values.amin(0).detach())).sum(1).mean()
        loss -= log_alpha.exp() * (log_now.exp() * (log_now + log(2) / 2)).sum(1).mean().detach()
        adam.zero_grad()
        loss.backward()
        adam.step()
        for target, critic in zip(targets.weights, critics.weights, strict=True):
            target.data.lerp_(critic.data, 0.005)
    for twin in (actor, critics, targets):
        twin.assert_equal()
    assert learner.log_temperature[0] == pytest.approx(log_alpha.item(), abs=1e-5)
