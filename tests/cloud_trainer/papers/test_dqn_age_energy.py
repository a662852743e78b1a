import numpy as np
import pytest
import torch

from cloud_trainer.papers.dqn_age_energy.dqn import PaperDqn
from cloud_trainer.papers.dqn_age_energy.experiment import most_popular
from cloud_trainer.papers.sb3 import learn
from sim_harness.environments.sensing import SensingWorld
from sim_harness.environments.sensing_envs import OneNodeEnv
from tests.sim_harness.environments.tiny import tiny_workload


def test_dqn_finds_the_optimum_of_a_tiny_world_and_the_untrained_one_does_not():
    # One sensor is read. A refresh every k epochs costs (k + 1) / 2 + 2 / k: 2.5 at best.
    def world(steps):
        return OneNodeEnv(tiny_workload(np.tile([10, 0], (steps + 1, 1)), [2, 2], age_cap=6))

    torch.set_num_threads(1)
    learner, validation = PaperDqn(world(3_000), seed=0, hidden=[32, 32]), world(120)
    assert learner.costs(validation).cost > 2.9
    curve = learn(learner, 3_000, lambda: learner.costs(validation).cost, points=3)
    assert [step for step, _ in curve] == [1_000, 2_000, 3_000]
    assert curve[-1][1] == pytest.approx(2.5, abs=0.02)


def test_most_popular_refreshes_what_was_just_read():
    world = SensingWorld(tiny_workload([[1, 3], [2, 0], [1, 1]], [1, 10]))
    assert world.play(most_popular) == ((2 + 10 + 1.5 + 1) / 2, 1.75, 5.5, 0)
