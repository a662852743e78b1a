"""The settings of table I, and the loop in which every learner trains."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import deepcopy
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from cloud_trainer.papers.multi_agent_sac.networks import Actors
from cloud_trainer.papers.multi_agent_sac.states import state_of
from cloud_trainer.papers.replay_buffer import ReplayBuffer
from edge_agent.core.arrays import Floats, Ints
from sim_harness.environments.sensing import Costs, Observation, SensingWorld

HIDDEN = (128, 128, 128)
CRITIC_RATE, ACTOR_RATE, RATE_POWER = 0.01, 0.001, 0.9
DISCOUNT, TARGET_STEP = 0.99, 0.001
MEMORY, BATCH = 5_000, 100
_EXPLORING_SHARE, _LEAST_EXPLORATION = 0.2, 0.05

Network = TypeVar("Network", bound=nn.Module)


class Transitions(NamedTuple):
    """A batch of steps. `actions` is `[batch, nodes]`."""

    states: Tensor
    actions: Tensor
    rewards: Tensor
    next_states: Tensor


class Descent:
    """Adam, at rates that fall to nothing by the paper's polynomial."""

    def __init__(self, *groups: tuple[Iterable[Tensor], float]) -> None:
        self._rates = [rate for _, rate in groups]
        self._adam = torch.optim.Adam([{"params": list(part)} for part, _ in groups], fused=True)

    def step(self, progress: float) -> None:
        """Follow the gradients and clear them, when this share of the run is over."""
        for group, rate in zip(self._adam.param_groups, self._rates, strict=True):
            group["lr"] = rate * (1 - progress) ** RATE_POWER
        self._adam.step()
        self._adam.zero_grad()


class TargetNetwork(Generic[Network]):
    """A copy of a network that trails it."""

    def __init__(self, network: Network) -> None:
        self.network = deepcopy(network).requires_grad_(False)
        self._pairs = list(zip(self.network.parameters(), network.parameters(), strict=True))

    def follow(self) -> None:
        """The soft copy: line 19 of algorithm 1."""
        with torch.no_grad():
            for trailing, leading in self._pairs:
                trailing.lerp_(leading, TARGET_STEP)


class MultiAgentLearner(ABC):
    """A learner that gives an action for each node. `progress` is the run's finished share."""

    @abstractmethod
    def greedy(self, state: Observation) -> Ints:
        """The actions that it holds best."""

    @abstractmethod
    def explore(self, state: Observation, progress: float, rng: Generator) -> Ints:
        """The actions that it takes in training."""

    @abstractmethod
    def update(self, batch: Transitions, progress: float) -> None:
        """One step of gradient descent."""

    def costs(self, world: SensingWorld) -> Costs:
        """Of the greedy policy, over the whole world."""
        return world.play(lambda world: self.greedy(state_of(world)))


class ActorLearner(MultiAgentLearner):
    """A learner that explores by drawing from its actors."""

    actors: Actors

    def greedy(self, state: Observation) -> Ints:
        best: Ints = self.actors.logits(state).argmax(axis=1)
        return best

    def explore(self, state: Observation, progress: float, rng: Generator) -> Ints:
        logits = self.actors.logits(state)
        drawn: Ints = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)  # (25)
        return drawn


def bellman_loss(values: Tensor, wanted: Tensor) -> Tensor:
    """The variance of each Q-network's errors over the batch, summed over the networks.

    Unlike the mean square, it leaves Q's level free, which changes no action's rank. A network
    that has to reach a level does so with its weights on the ages, and misjudges every refresh.
    """
    return (values - wanted).var(-1, correction=0).sum()


def acts_at_random(progress: float, rng: Generator) -> bool:
    """For learners with no reward for entropy: always at first, and then ever less often."""
    return rng.random() < max(1 - progress / _EXPLORING_SHARE, _LEAST_EXPLORATION)


def train(learner: MultiAgentLearner, world: SensingWorld, seed: int) -> Floats:
    """Lines 4 to 10 of algorithm 1, once through the world. Gives each step's cost."""
    rng = np.random.default_rng([seed, 1])
    buffer, costs = ReplayBuffer(MEMORY, rng), np.zeros(world.steps)
    world.restart()
    state = state_of(world)
    for step in range(world.steps):
        progress = step / world.steps
        actions = learner.explore(state, progress, rng)
        costs[step] = world.step(actions).cost
        buffer.add(state, actions, -costs[step], state := state_of(world))
        if len(buffer) >= BATCH:
            learner.update(Transitions(*buffer.sample(BATCH)), progress)
    return costs
