"""What workers do. Each task depends on its arguments alone, so it may run anywhere."""

import numpy as np

from cloud_trainer.curricula import Curriculum
from cloud_trainer.rollout import Networks, roll_out
from cloud_trainer.samples import Samples, samples_of
from cloud_trainer.weights import Greedy, Weights
from edge_agent.core.arrays import Floats
from edge_agent.policy.rules import Index
from sim_harness.replay import replay_together

_EXPLORING, _JUDGING = 1, 2


def explore(curriculum: Curriculum, networks: Networks, seed: int, number: int) -> Samples:
    """One rollout, the `number`-th of its seed."""
    rng = np.random.default_rng([seed, _EXPLORING, number])
    return samples_of(roll_out(curriculum.draw(rng), networks, rng), networks, rng)


def judge(curriculum: Curriculum, actor: Weights | None, seed: int) -> Floats:
    """The greedy actor's costs on the seed's trial worlds; with no actor, the index rule's."""
    workloads = curriculum.trial(np.random.default_rng([seed, _JUDGING]))
    policy = Index() if actor is None else Greedy(actor)
    return np.array([figures.cost for figures in replay_together(workloads, policy)])
