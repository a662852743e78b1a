"""DQN with an output for each joint action."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator

from cloud_trainer.papers.layers import mlp
from cloud_trainer.papers.multi_agent_sac.learning import (
    CRITIC_RATE,
    DISCOUNT,
    HIDDEN,
    Descent,
    MultiAgentLearner,
    TargetNetwork,
    Transitions,
    acts_at_random,
    bellman_loss,
)
from cloud_trainer.papers.multi_agent_sac.states import state_of
from edge_agent.core.arrays import Ints
from sim_harness.environments.sensing import Observation, SensingWorld

MOST_JOINT_ACTIONS = 10_000
"""The paper runs it with 9,261, and gives up at 17,576."""


def can_run(nodes: int, sensors: int) -> bool:
    """Whether a fleet with so many sensors at each node has few enough joint actions."""
    return bool((sensors + 1) ** nodes <= MOST_JOINT_ACTIONS)


class JointDqn(MultiAgentLearner):
    """A DQN with the settings of MADSAC, as the paper gives all its learners the same."""

    def __init__(self, world: SensingWorld, hidden: Sequence[int] = HIDDEN) -> None:
        self._shape = (world.actions,) * world.nodes
        self._values = mlp(len(state_of(world)), hidden, world.actions**world.nodes)
        self._body, self._head = self._values[:-1], list(self._values[-1].parameters())
        self._target = TargetNetwork(self._values)
        self._descent = Descent((self._values.parameters(), CRITIC_RATE))

    def greedy(self, state: Observation) -> Ints:
        with torch.inference_mode():  # (17)
            best = self._values(torch.from_numpy(state)).numpy().argmax()
        return np.array(np.unravel_index(best, self._shape))

    def explore(self, state: Observation, progress: float, rng: Generator) -> Ints:
        if acts_at_random(progress, rng):
            return rng.integers(self._shape)
        return self.greedy(state)

    def update(self, batch: Transitions, progress: float) -> None:
        with torch.no_grad():  # (16)
            value = self._target.network(batch.next_states).amax(1)
            wanted = batch.rewards + DISCOUNT * value
        # Of the thousands of outputs, only those of the actions taken are worked out.
        taken = torch.tensor(np.ravel_multi_index(tuple(batch.actions.numpy().T), self._shape))
        matrix, bias = (part.index_select(0, taken) for part in self._head)
        values = (self._body(batch.states) * matrix).sum(1) + bias
        torch.autograd.backward(bellman_loss(values, wanted))
        self._descent.step(progress)
        self._target.follow()
