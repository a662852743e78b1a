"""Discrete soft actor-critic, with a central critic and one local actor for every item.

A node's choice of up to k items has too many outcomes to sum over. Given the others' noisy
scores, though, one item has two: it beats a threshold and is refreshed, or the slot goes to the
runner-up. The actor's loss is the exact expectation over these two, for any k.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cloud_trainer.learner import Learner, Losses, batches, descend, lr_decay
from cloud_trainer.networks import Network
from cloud_trainer.refresh.critic import critic_width
from cloud_trainer.refresh.examples import RefreshExamples, SacExplorer
from cloud_trainer.settings import SAC_FINE_TUNING, SacSettings
from cloud_trainer.weights import Weights
from edge_agent.core.refresh.features import FEATURE_COUNT, FEATURE_VERSION


class SoftActorCritic(Learner[RefreshExamples]):
    """The learner of the method `sac`."""

    decision = "refresh"
    feature_version = FEATURE_VERSION
    settings: SacSettings
    description = "discrete soft actor-critic with a central critic"

    def __init__(self, seed: int, start: Weights | None = None) -> None:
        self.settings = settings = SAC_FINE_TUNING if start else SacSettings()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor = Network(FEATURE_COUNT, settings.actor_layers)
            self.critic = Network(critic_width(settings), settings.critic_layers)
        if start:
            self.actor.load(start)
        self.actor_optimiser = torch.optim.Adam(self.actor.parameters(), fused=True)
        self.critic_optimiser = torch.optim.Adam(self.critic.parameters(), fused=True)
        names = ("actor", "critic", "actor_optimiser", "critic_optimiser")
        self.parts = {name: getattr(self, name) for name in names}
        self._outcomes: deque[tuple[Tensor, ...]] = deque(maxlen=settings.remembered_rollouts)
        self._choices: deque[tuple[Tensor, ...]] = deque(maxlen=settings.remembered_rollouts)

    def explorer(self, share: float) -> SacExplorer:
        actor, critic = self.actor.weights(), self.critic.weights()
        return SacExplorer(actor, critic, self._temperature(share), self.settings)

    def update(
        self, runs: Sequence[RefreshExamples], step: int, share: float, rng: np.random.Generator
    ) -> Losses:
        self._outcomes += map(_outcome, runs)
        rate = self.settings.critic_rate * max(lr_decay(share), 0.05)
        losses = descend("critic", self.critic, self.critic_optimiser, self._critic_loss(rng), rate)
        if step >= self.settings.critic_only_steps:
            self._choices += map(self._evaluated, runs)
            rate = self.settings.actor_rate * lr_decay(share)
            actor_loss = self._actor_loss(self._temperature(share), rng)
            losses |= descend("actor", self.actor, self.actor_optimiser, actor_loss, rate)
        return losses

    def _temperature(self, share: float) -> float:
        """Falls quickly at first, because the critic of a noisy actor values a poor policy."""
        first, last = self.settings.first_temperature, self.settings.last_temperature
        return float(first * (last / first) ** share**0.5)

    def _critic_loss(self, rng: np.random.Generator) -> Iterator[Tensor]:
        """Regress the value of what was done on the cost that followed."""
        after, target = (torch.cat(column) for column in zip(*self._outcomes, strict=True))
        for batch in batches(len(target), self.settings, rng):
            values = self.critic(after[batch])
            yield _scaled_error(values, target[batch], 1 + 0.05 * values.detach() ** 2)

    def _actor_loss(self, temperature: float, rng: np.random.Generator) -> Iterator[Tensor]:
        """Maximise the expected advantage of each item's choice, plus its entropy."""
        rows, threshold, gain, advantage = (torch.cat(c) for c in zip(*self._choices, strict=True))
        for batch in batches(len(rows), self.settings, rng):
            scores = self.actor(rows[batch])
            margin = scores - threshold[batch]
            logit = margin / temperature
            chance = torch.sigmoid(logit)
            entropy = functional.softplus(logit) - chance * logit
            soft_value = chance * advantage[batch] + temperature * entropy
            # The best soft policy scores an item by its gain. Far from the threshold the sigmoid
            # is too flat to lead there, and the actor would never find a timer's one good epoch.
            anchor = _scaled_error(scores, gain[batch], 1 + 2 * margin.detach() ** 2)
            yield 2 * anchor - soft_value.mean()

    @torch.no_grad()
    def _evaluated(self, run: RefreshExamples) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each free item's features, threshold, gain, and advantage over the runner-up."""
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
        return torch.cat(
            [self.critic(part) for part in torch.split(rows, 4 * self.settings.batch_rows)]
        )


def _outcome(run: RefreshExamples) -> tuple[Tensor, Tensor]:
    after = np.where(run.refreshed[:, None], run.renewed, run.kept)
    return torch.from_numpy(after), torch.from_numpy(run.target)


def _scaled_error(guess: Tensor, target: Tensor, scale: Tensor) -> Tensor:
    """Squared over nearly all its range: costs are skewed, and their median would mislead.

    The scale must not depend on the target, for the same reason.
    """
    return (functional.huber_loss(guess, target, reduction="none", delta=30) / scale).mean()
