"""What the workers of a training run are given: worlds, and how to run an actor on them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cloud_trainer.weights import Weights
from edge_agent.core.arrays import Floats
from sim_harness.workload import Workload

EVERY_SCENARIO = "all"
_EXPLORING, _JUDGING = 1, 2


class Networks(NamedTuple):
    """All that a rollout needs of the learner."""

    actor: Weights
    critic: Weights
    temperature: float


class Curriculum(ABC):
    """Worlds to learn from, and other worlds on which to pick the best actor.

    `explore` and `judge` depend on their arguments alone, so they may run in any process.
    """

    yardstick: str
    """The rule that an actor's cost is set against."""
    least_gain = 0.0
    """The share of the cost by which an actor must beat the best so far, to take its place."""

    def explore(self, networks: Networks, seed: int, number: int) -> Any:
        """The samples of one rollout, the `number`-th of its seed."""
        rng = np.random.default_rng([seed, _EXPLORING, number])
        return self.samples(self.draw(rng), networks, rng)

    def judge(self, actor: Weights | None, seed: int) -> Floats:
        """The greedy actor's costs on the seed's trial worlds; with no actor, the yardstick's."""
        return np.array(self.costs(self.trial(np.random.default_rng([seed, _JUDGING])), actor))

    @abstractmethod
    def draw(self, rng: Generator) -> list[Workload]:
        """Workloads for one rollout."""

    @abstractmethod
    def trial(self, rng: Generator) -> list[Workload]:
        """Workloads on which actors are compared."""

    @abstractmethod
    def samples(self, workloads: list[Workload], networks: Networks, rng: Generator) -> Any:
        """What the learner needs of a run on these workloads."""

    @abstractmethod
    def costs(self, workloads: list[Workload], actor: Weights | None) -> list[float]:
        """Each workload's cost under the actor or the yardstick."""
