"""Algorithms 1 and 2. They differ only in what the actors see."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from cloud_trainer.papers.multi_agent_sac.learning import (
    ACTOR_RATE,
    CRITIC_RATE,
    DISCOUNT,
    HIDDEN,
    ActorLearner,
    Descent,
    TargetNetwork,
    Transitions,
    bellman_loss,
)
from cloud_trainer.papers.multi_agent_sac.networks import Actors, Critics, gumbel_softmax, one_hot
from cloud_trainer.papers.multi_agent_sac.states import Sight
from sim_harness.environments.sensing import SensingWorld

_FIRST_ENTROPY, _LAST_ENTROPY = 0.95, 0.2
"""The target, as shares of the most that there can be. It falls evenly over the run.

A high one keeps the actors trying every sensor while the critics know little of them. A low
one brings them close to the greedy policy, by which they are evaluated.
"""
_FIRST_TEMPERATURE, _TEMPERATURE_RATE = 1.0, 0.01


class Madsac(ActorLearner):
    """MADSAC-CC with the sight `central`, and MADSAC-DC with any that has an actor a node.

    One that `is_literal` has the paper's own critics and loss, from which the others depart.
    """

    def __init__(
        self,
        world: SensingWorld,
        sight: Sight,
        hidden: Sequence[int] = HIDDEN,
        is_literal: bool = False,
    ) -> None:
        self.actors = Actors(world, sight, hidden)
        self._critics = Critics(world, 2, hidden, plain=is_literal)
        self._target = TargetNetwork(self._critics)
        self._loss = _mean_square if is_literal else bellman_loss
        self._choices = world.actions
        self._most_entropy = world.nodes * math.log(world.actions)
        self.log_temperature = torch.tensor(math.log(_FIRST_TEMPERATURE), requires_grad=True)
        self._of_policy = [*self.actors.parameters(), self.log_temperature]
        self._descent = Descent(
            (self._critics.parameters(), CRITIC_RATE),
            (self.actors.parameters(), ACTOR_RATE),
            ([self.log_temperature], _TEMPERATURE_RATE),
        )

    def update(self, batch: Transitions, progress: float) -> None:
        critics, target = self._critics, self._target.network
        temperature = self.log_temperature.detach().exp()

        with torch.no_grad():  # (28), (34)
            actions, entropy = self._draw(batch.next_states)
            value = target(target.read(batch.next_states), actions).amin(0) + temperature * entropy
            wanted = batch.rewards + DISCOUNT * value
        states = critics.read(batch.states)
        values = critics(states, one_hot(batch.actions, self._choices))
        torch.autograd.backward(self._loss(values, wanted))  # (27), (33)

        actions, entropy = self._draw(batch.states)
        value = critics(states.detach(), actions).amin(0) + temperature * entropy
        policy_loss = -value.mean()  # (24), (32)
        share = _FIRST_ENTROPY + progress * (_LAST_ENTROPY - _FIRST_ENTROPY)
        excess = entropy.detach().mean() - share * self._most_entropy
        temperature_loss = self.log_temperature * excess  # (29)
        torch.autograd.backward(policy_loss + temperature_loss, inputs=self._of_policy)

        self._descent.step(progress)
        self._target.follow()

    def _draw(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Joint actions, and the exact mean of `-log pi` in each state."""
        log_odds = self.actors(states).log_softmax(-1)
        return gumbel_softmax(log_odds), -(log_odds.exp() * log_odds).sum((1, 2))


def _mean_square(values: Tensor, wanted: Tensor) -> Tensor:
    return (values - wanted).square().mean(-1).sum()
