"""The paper's "AC": DDPG with a central actor, whose actions pass through Gumbel-softmax."""

from collections.abc import Sequence

import torch
from numpy.random import Generator

from cloud_trainer.papers.multi_agent_sac.learning import (
    ACTOR_RATE,
    CRITIC_RATE,
    DISCOUNT,
    HIDDEN,
    ActorLearner,
    Descent,
    TargetNetwork,
    Transitions,
    acts_at_random,
    bellman_loss,
)
from cloud_trainer.papers.multi_agent_sac.networks import Actors, Critics, gumbel_softmax, one_hot
from cloud_trainer.papers.multi_agent_sac.states import central
from edge_agent.core.arrays import Ints
from sim_harness.environments.sensing import Observation, SensingWorld

_LOGIT_PENALTY = 0.1
"""With much less the softmax saturates, and then the actor neither explores nor learns."""


class Ddpg(ActorLearner):
    """A learner with one critic, a target for each network, and no reward for entropy."""

    def __init__(self, world: SensingWorld, hidden: Sequence[int] = HIDDEN) -> None:
        self.actors, self._critic = Actors(world, central, hidden), Critics(world, 1, hidden)
        self._target_actors = TargetNetwork(self.actors)
        self._target = TargetNetwork(self._critic)
        self._nodes, self._choices = world.nodes, world.actions
        self._of_policy = list(self.actors.parameters())
        self._descent = Descent(
            (self._critic.parameters(), CRITIC_RATE), (self._of_policy, ACTOR_RATE)
        )

    def explore(self, state: Observation, progress: float, rng: Generator) -> Ints:
        if acts_at_random(progress, rng):
            return rng.integers(self._choices, size=self._nodes)
        return super().explore(state, progress, rng)

    def update(self, batch: Transitions, progress: float) -> None:
        critic, target = self._critic, self._target.network

        with torch.no_grad():
            actions = gumbel_softmax(self._target_actors.network(batch.next_states))
            value = target(target.read(batch.next_states), actions)
            wanted = batch.rewards + DISCOUNT * value
        states = critic.read(batch.states)
        values = critic(states, one_hot(batch.actions, self._choices))
        torch.autograd.backward(bellman_loss(values, wanted))

        logits = self.actors(batch.states)
        value = critic(states.detach(), gumbel_softmax(logits))
        loss = _LOGIT_PENALTY * logits.square().mean() - value.mean()
        torch.autograd.backward(loss, inputs=self._of_policy)

        self._descent.step(progress)
        self._target.follow()
        self._target_actors.follow()
