"""The two things that a rollout worker is given: a curriculum and an explorer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np
from numpy.random import Generator

from cloud_trainer.weights import Weights
from edge_agent.core.arrays import Floats
from sim_harness.workload import Workload

EVERY_SCENARIO = "all"
_EXPLORING, _VALIDATING = 1, 2


Examples = TypeVar("Examples")
"""What one method's rollouts give to its learner."""


@dataclass(frozen=True)
class Explorer(ABC, Generic[Examples]):
    """A copy of what a rollout needs of a learner. It is free of torch, as the workers are."""

    actor: Weights

    @abstractmethod
    def examples(self, workloads: list[Workload], rng: Generator) -> Examples:
        """Run the actor on these workloads."""

    def saved(self) -> tuple[list[Weights], list[float]]:
        """The networks and numbers that a checkpoint keeps."""
        return [self.actor], []

    def restored(self, networks: Sequence[Weights], numbers: Sequence[float]) -> Self:
        """The explorer that gave these to `saved`."""
        return replace(self, actor=networks[0])


class Curriculum(ABC):
    """A source of worlds to learn from, and of others on which to pick the best actor.

    `explore` and `evaluate` depend on their arguments alone, so they may run in any process.
    """

    baseline: str
    """The rule that an actor's cost is set against."""
    least_gain = 0.0
    """The share of the cost by which an actor must beat the best so far, to take its place."""

    def explore(self, explorer: Explorer[Examples], seed: int, number: int) -> Examples:
        """The examples of one rollout, the `number`-th of its seed."""
        rng = np.random.default_rng([seed, _EXPLORING, number])
        return explorer.examples(self.draw(rng), rng)

    def evaluate(self, actor: Weights | None, seed: int) -> Floats:
        """The greedy actor's costs on the validation worlds; with no actor, the baseline's."""
        return np.array(
            self.costs(self.validation(np.random.default_rng([seed, _VALIDATING])), actor)
        )

    @abstractmethod
    def draw(self, rng: Generator) -> list[Workload]:
        """Workloads for one rollout."""

    @abstractmethod
    def validation(self, rng: Generator) -> list[Workload]:
        """Workloads on which actors are compared."""

    @abstractmethod
    def costs(self, workloads: list[Workload], actor: Weights | None) -> list[float]:
        """Each workload's cost under the actor or the baseline."""
