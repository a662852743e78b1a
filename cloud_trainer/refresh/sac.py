"""Discrete soft actor-critic, with a central critic and one local actor for every item.

A node's choice of up to k items has too many outcomes to sum over. Given the others' noisy
scores, though, one item has two: it beats the bar and is refreshed, or the slot goes to its
rival. The actor's loss is the exact expectation over these two, for any k.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cloud_trainer.curriculum import Networks
from cloud_trainer.learner import BATCH, Learner, batches, descend, lr_decay
from cloud_trainer.networks import Network
from cloud_trainer.refresh.critic import CRITIC_INPUTS
from cloud_trainer.refresh.samples import RefreshExamples
from cloud_trainer.weights import Weights
from edge_agent.core.refresh.features import FEATURE_COUNT, FEATURE_VERSION

ACTOR_LAYERS = (96, 64)
CRITIC_LAYERS = (96, 96)
_UPDATES = 400
_REMEMBERED_ROLLOUTS = 24
"""One step's worlds are too few to stand for all, so earlier steps' samples are used again."""
_CRITIC_RATE = 2e-3
_LAST_TEMPERATURE = 0.04


class _Start(NamedTuple):
    temperature: float
    actor_rate: float
    critic_only_steps: int


_FROM_SCRATCH = _Start(temperature=0.2, actor_rate=2e-3, critic_only_steps=0)
_FROM_AN_ACTOR = _Start(temperature=0.05, actor_rate=2e-4, critic_only_steps=8)
"""A policy file holds no critic, so a new one must catch up before it may move the actor."""


class SoftActorCritic(Learner):
    """The networks and their updates."""

    decision = "refresh"
    feature_version = FEATURE_VERSION
    method = "discrete soft actor-critic with a central critic"

    def __init__(self, seed: int, start: Weights | None = None) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor = Network(FEATURE_COUNT, ACTOR_LAYERS)
            self.critic = Network(CRITIC_INPUTS, CRITIC_LAYERS)
        if start:
            self.actor.load(start)
        self._start = _FROM_AN_ACTOR if start else _FROM_SCRATCH
        self.actor_optimiser = torch.optim.Adam(self.actor.parameters(), fused=True)
        self.critic_optimiser = torch.optim.Adam(self.critic.parameters(), fused=True)
        names = ("actor", "critic", "actor_optimiser", "critic_optimiser")
        self.parts = {name: getattr(self, name) for name in names}
        self._outcomes: deque[tuple[Tensor, ...]] = deque(maxlen=_REMEMBERED_ROLLOUTS)
        self._choices: deque[tuple[Tensor, ...]] = deque(maxlen=_REMEMBERED_ROLLOUTS)

    def networks(self, share: float) -> Networks:
        return Networks(self.actor.weights(), self.critic.weights(), self._temperature(share))

    def update(
        self, runs: Sequence[RefreshExamples], step: int, share: float, rng: np.random.Generator
    ) -> None:
        self._outcomes += map(_outcome, runs)
        self._fit_critic(_CRITIC_RATE * max(lr_decay(share), 0.05), rng)
        if step >= self._start.critic_only_steps:
            self._choices += map(self._judged, runs)
            rate = self._start.actor_rate * lr_decay(share)
            self._improve_actor(rate, self._temperature(share), rng)

    def _temperature(self, share: float) -> float:
        """Falls quickly at first: a hot actor's critic values a poor policy."""
        first = self._start.temperature
        return float(first * (_LAST_TEMPERATURE / first) ** share**0.5)

    def _fit_critic(self, rate: float, rng: np.random.Generator) -> None:
        """Regress the value of what was done on the cost that followed."""
        after, target = (torch.cat(column) for column in zip(*self._outcomes, strict=True))
        for batch in batches(len(target), _UPDATES * BATCH, rng):
            values = self.critic(after[batch])
            loss = _scaled_error(values, target[batch], 1 + 0.05 * values.detach() ** 2)
            descend(self.critic, self.critic_optimiser, loss, rate)

    def _improve_actor(self, rate: float, temperature: float, rng: np.random.Generator) -> None:
        """Maximise the expected advantage of each item's choice, plus its entropy."""
        rows, threshold, gain, advantage = (torch.cat(c) for c in zip(*self._choices, strict=True))
        for batch in batches(len(rows), _UPDATES * BATCH, rng):
            scores = self.actor(rows[batch])
            margin = scores - threshold[batch]
            logit = margin / temperature
            chance = torch.sigmoid(logit)
            entropy = functional.softplus(logit) - chance * logit
            soft_value = chance * advantage[batch] + temperature * entropy
            # The best soft policy scores an item by its gain. Far from the bar the sigmoid is
            # too flat to lead there, and the actor would never find a timer's one good epoch.
            anchor = _scaled_error(scores, gain[batch], 1 + 2 * margin.detach() ** 2)
            descend(self.actor, self.actor_optimiser, 2 * anchor - soft_value.mean(), rate)

    @torch.no_grad()
    def _judged(self, run: RefreshExamples) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Features, bar, gain over idling and advantage over the rival, of items that could go."""
        kept, renewed, known_gain, refresh_cost, runner_up, threshold, free = map(
            torch.from_numpy,
            (
                run.kept,
                run.renewed,
                run.known_gain,
                run.refresh_cost,
                run.runner_up,
                run.threshold,
                run.can_choose,
            ),
        )
        gain = known_gain + self._values(kept) - self._values(renewed)
        forgone = torch.where(runner_up < 0, 0, (gain * refresh_cost)[runner_up] / refresh_cost)
        advantage = (gain - forgone).clamp(-20, 20)
        return kept[free, :FEATURE_COUNT], threshold[free], gain[free], advantage[free]

    def _values(self, rows: Tensor) -> Tensor:
        return torch.cat([self.critic(part) for part in torch.split(rows, 4 * BATCH)])


def _outcome(run: RefreshExamples) -> tuple[Tensor, Tensor]:
    after = np.where(run.refreshed[:, None], run.renewed, run.kept)
    return torch.from_numpy(after), torch.from_numpy(run.target)


def _scaled_error(guess: Tensor, target: Tensor, scale: Tensor) -> Tensor:
    """Squared over nearly all its range: costs are skewed, and their median would mislead.

    The scale must not depend on the target, for the same reason.
    """
    return (functional.huber_loss(guess, target, reduction="none", delta=30) / scale).mean()
