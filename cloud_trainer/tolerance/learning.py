"""Policy iteration: collect lessons with the actor, and improve it on the most recent ones."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import expit
from torch.nn.functional import binary_cross_entropy_with_logits

from cloud_trainer.plan import Plan
from cloud_trainer.tolerance.episodes import Episode
from cloud_trainer.tolerance.network import ToleranceNetwork
from cloud_trainer.tolerance.rollouts import Lessons, Rollouts
from edge_agent.core.tolerance.policy import FORECAST_SCORES, INTERVAL_SCORES, MISSED_SCORE

_LARGEST_ADVANTAGE = 60.0
"""In wakes. Where almost no miss is allowed, a single one would otherwise swamp a batch."""

_ROUNDS = 60
"""Many more learn one site's history by heart."""


@dataclass(frozen=True)
class ToleranceSettings:
    """How the tolerance actor is trained. The defaults are for adapting it to one site."""

    seconds: float | None = 120
    """Training ends after this long, or after `rounds`, whichever comes first."""
    rounds: int | None = _ROUNDS
    """Without `seconds`, a seed repeats a run."""
    seed: int = 0
    episodes: int = 96
    """How many run side by side. In a round each advances by some hundred steps."""
    kept_rounds: int = 16
    """The lessons of this many rounds are learned from."""
    updates: int = 100
    """The gradient steps in a round."""
    batch: int = 512
    learning_rate: float = 5e-4
    """At the start. It falls to 0 at the end."""
    weight_decay: float = 0.02
    temperature: float = 0.12
    """The worth of the choice's entropy, in wakes."""
    forecast_weight: float = 2.0
    """Of the forecast's loss, against the cost in wakes."""
    missed_weight: float = 2.0
    """Of the loss of the estimate of what a gap missed."""
    keeps_estimates: bool = False
    """Whether forecasts and estimates of misses are held to those of the actor at the start."""
    generated_share: float = 0.1
    """The share of episodes that are generated, where there are recorded ones too."""
    variety: float = 0.0
    """From 0 to 1: how far recorded episodes are varied in size, sign, step and goal."""
    held_back_share: float = 0.2
    """When adapting, the last part of the history only judges the actor."""
    adapted_share: float = 0.5
    """How far the weights that are judged and kept lie from the start towards the trained ones."""
    checks: int = 2
    """How many times the part held back judges them."""
    widths: tuple[int, ...] = (128, 96, 64)
    """The hidden layers of an actor that is trained from scratch."""

    @classmethod
    def of(cls, plan: Plan) -> "ToleranceSettings":
        """The defaults, with a plan's limits and seed."""
        rounds = _ROUNDS if plan.steps is None else plan.steps
        return cls(seconds=plan.limit_seconds, rounds=rounds, seed=plan.seed)


@dataclass(frozen=True)
class ToleranceLosses:
    """The means over one round's updates."""

    advantage: float
    """What the choices cost beyond those of the actor that collected the lessons, in wakes."""
    entropy: float
    forecast: float
    """The cross-entropy of the chances of being out of tolerance."""
    missed: float
    """The cross-entropy of the estimates of what gaps missed."""


class ToleranceLearner:
    """Improves a network, a round at a time."""

    def __init__(
        self,
        network: ToleranceNetwork,
        draw: Callable[[], Episode],
        settings: ToleranceSettings,
        random: np.random.Generator,
    ) -> None:
        self._network, self._settings, self._random = network, settings, random
        self._rollouts = Rollouts(draw, settings.episodes, random)
        self._start = ToleranceNetwork(network.layers(), reads_site=True)
        self._lessons = deque[Lessons](maxlen=settings.kept_rounds)
        self._optimizer = torch.optim.AdamW(
            network.parameters(), betas=(0.9, 0.99), weight_decay=settings.weight_decay, fused=True
        )

    def round(self, done: float) -> ToleranceLosses:
        """Collect and learn, with this share of the training behind."""
        settings, lessons = self._settings, self._rollouts.collect(self._network)
        if settings.keeps_estimates:
            chances = expit(self._start.run(lessons.features))
            lessons = replace(
                lessons, is_out=chances[:, FORECAST_SCORES], missed=chances[:, MISSED_SCORE]
            )
        self._lessons.append(lessons)
        if len(self._lessons) <= 4 and len(lessons.features):
            self._network.centre_on(torch.from_numpy(lessons.features))
        # The first rounds have few lessons, all from sensors that have only just begun.
        warmth = min(len(self._lessons) / min(4, settings.kept_rounds), 1)
        self._optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - done) * warmth
        losses = [self._update(*batch) for batch in self._batches()]
        return ToleranceLosses(*np.mean(losses or [[0.0] * 4], axis=0).tolist())

    def _batches(self) -> list[tuple[torch.Tensor, ...]]:
        settings, kept = self._settings, [one for one in self._lessons if len(one.features)]
        if not kept:
            return []
        each = settings.updates * settings.batch // len(kept)
        picks = [self._random.integers(0, len(one.features), each) for one in kept]
        order = self._random.permutation(each * len(kept))
        columns = [
            np.concatenate([vars(one)[name][pick] for one, pick in zip(kept, picks, strict=True)])
            for name in vars(kept[0])
        ]
        parts = [torch.split(torch.from_numpy(column[order]), settings.batch) for column in columns]
        return list(zip(*parts, strict=True))

    def _update(
        self,
        features: torch.Tensor,
        advantages: torch.Tensor,
        is_out: torch.Tensor,
        missed: torch.Tensor,
        gap: torch.Tensor,
    ) -> list[float]:
        settings, scores = self._settings, self._network(features)
        log_chances = scores[:, INTERVAL_SCORES].log_softmax(1)
        chances = log_chances.clamp(min=-30).exp()
        bounded = advantages.clamp(-_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE)
        advantage = (chances * bounded).sum(1).mean()
        entropy = -(chances * log_chances).sum(1).mean()
        forecast = _cross_entropy(scores[:, FORECAST_SCORES], is_out, torch.ones(()))
        hindsight = _cross_entropy(scores[:, MISSED_SCORE], missed, (2 * gap).clamp(0.2, 4))
        loss = advantage - settings.temperature * entropy
        loss = loss + settings.forecast_weight * forecast + settings.missed_weight * hindsight
        self._optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 2.0)
        self._optimizer.step()
        return [part.item() for part in (advantage, entropy, forecast, hindsight)]


def _cross_entropy(logits: torch.Tensor, truth: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Where the truth is NaN it counts for nothing."""
    return binary_cross_entropy_with_logits(logits, truth.nan_to_num(), weight * ~truth.isnan())
