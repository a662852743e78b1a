"""Discrete soft actor-critic, with a central critic and one local actor for every item.

A node's choice of up to k items has too many outcomes to sum over. Given the others' noisy
scores, though, one item has two: it beats the bar and is refreshed, or the slot goes to its
rival. The actor's loss is the exact expectation over these two, for any k.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from cloud_trainer.critic import CRITIC_INPUTS
from cloud_trainer.networks import Network
from cloud_trainer.rollout import Networks
from cloud_trainer.samples import Samples
from edge_agent.core.features import FEATURE_COUNT

ACTOR_LAYERS = (64, 64)
CRITIC_LAYERS = (96, 96)
_BATCH = 512
_LEAST_UPDATES = 100


class SoftActorCritic:
    """The networks and their updates."""

    def __init__(self, seed: int) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor = Network(FEATURE_COUNT, ACTOR_LAYERS)
            self.critic = Network(CRITIC_INPUTS, CRITIC_LAYERS)
        self.actor_optimiser = torch.optim.Adam(self.actor.parameters(), fused=True)
        self.critic_optimiser = torch.optim.Adam(self.critic.parameters(), fused=True)

    def networks(self, temperature: float) -> Networks:
        """A copy for the rollouts."""
        return Networks(self.actor.weights(), self.critic.weights(), temperature)

    def fit_critic(self, runs: Sequence[Samples], rate: float, rng: np.random.Generator) -> None:
        """Regress the value of what was done on the cost that followed."""
        after = _join([np.where(run.refreshed[:, None], run.renewed, run.kept) for run in runs])
        target = _join([run.target for run in runs])
        for batch in _batches(len(target), rng):
            # Wide enough to fit the mean; it only tames the rare stake that is near zero.
            loss = functional.huber_loss(self.critic(after[batch]), target[batch], delta=4.0)
            _descend(self.critic, self.critic_optimiser, loss, rate)

    def improve_actor(
        self, runs: Sequence[Samples], rate: float, temperature: float, rng: np.random.Generator
    ) -> None:
        """Maximise the expected advantage of each item's choice, plus its entropy."""
        choices = [self._choices(run) for run in runs]
        rows, bar, gain, advantage = (torch.cat(column) for column in zip(*choices, strict=True))
        for batch in _batches(len(rows), rng):
            scores = self.actor(rows[batch])
            logit = (scores - bar[batch]) / temperature
            chance = torch.sigmoid(logit)
            entropy = functional.softplus(logit) - chance * logit
            soft_value = chance * advantage[batch] + temperature * entropy
            # The best soft policy scores an item by its gain. Far from the bar the sigmoid is
            # too flat to lead there, and the actor would never find a timer's one good epoch.
            anchor = functional.huber_loss(scores, gain[batch])
            _descend(self.actor, self.actor_optimiser, anchor - soft_value.mean(), rate)

    @torch.no_grad()
    def _choices(self, run: Samples) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Features, bar, gain over idling and advantage over the rival, of items that could go."""
        kept, renewed, steady_gain, stake, rival, bar, free = map(
            torch.from_numpy,
            (run.kept, run.renewed, run.steady_gain, run.stake, run.rival, run.bar, run.can_choose),
        )
        gain = steady_gain + self._values(kept) - self._values(renewed)
        forgone = torch.where(rival < 0, 0, (gain * stake)[rival] / stake)
        advantage = (gain - forgone).clamp(-20, 20)
        return kept[free, :FEATURE_COUNT], bar[free], gain[free], advantage[free]

    def _values(self, rows: Tensor) -> Tensor:
        return torch.cat([self.critic(part) for part in torch.split(rows, 4 * _BATCH)])


def _join(arrays: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate(arrays))


def _batches(rows: int, rng: np.random.Generator) -> Sequence[Tensor]:
    """Two passes over the rows in random order, or more where they are few."""
    if not rows:
        return []
    draws = rng.permutation(max(2 * rows, _LEAST_UPDATES * _BATCH)) % rows
    return torch.from_numpy(draws).tensor_split(len(draws) // _BATCH)


def _descend(network: Network, optimiser: torch.optim.Optimizer, loss: Tensor, rate: float) -> None:
    optimiser.param_groups[0]["lr"] = rate
    optimiser.zero_grad()
    torch.autograd.backward(loss)
    nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
    optimiser.step()
