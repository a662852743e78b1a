"""The policies that keep a value within its tolerance: a model, and two rules."""

import math
from importlib.resources import files

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.tolerance.features import ToleranceView
from edge_agent.core.tolerance.forecast import HORIZONS
from edge_agent.core.tolerance.policy import (
    SCORE_COUNT,
    SleepDecision,
    TolerancePolicy,
    decision_of,
)
from edge_agent.errors import BadInputError
from edge_agent.policy.model import INPUT_NAME, OUTPUT_NAME, name_of, open_session


class ToleranceActor:
    """An ONNX file that maps `features[rows, k]` to `scores[rows, h]`. Vet a stranger's first."""

    follows_scale = True

    def __init__(self, model: bytes) -> None:
        self.model = model
        self.name = name_of(model)
        self._session = open_session(model)

    def run(self, features: Floats) -> Floats:
        """The scores. Each row is run alone, since a batch's size changes how sums are rounded."""
        scores = np.concatenate(
            [self._session.run([OUTPUT_NAME], {INPUT_NAME: row[None]})[0] for row in features]
        )
        if scores.shape != (len(features), SCORE_COUNT):
            raise ValueError(f"it gave scores of shape {scores.shape} for {len(features)} sensors")
        if not np.isfinite(scores).all():
            raise ValueError("it gave NaN or infinity")
        return scores

    def decide(self, view: ToleranceView) -> SleepDecision:
        return decision_of(self.run(view.features), view)


class BackoffRule:
    """Adds a step to the interval after a small change, and takes a third off after a large one."""

    name = "backoff"
    follows_scale = True

    def decide(self, view: ToleranceView) -> SleepDecision:
        scale = view.scale_seconds
        is_large = np.abs(view.change) > 0.7
        seconds = np.where(is_large, view.asked_seconds * 2 / 3, view.asked_seconds + scale / 8)
        return _by_rule(view, np.clip(seconds, scale / 4, 2 * scale))


class FixedIntervalRule:
    """Samples at one interval, whatever the values."""

    follows_scale = False

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.name = f"every:{seconds:.15g}"

    def decide(self, view: ToleranceView) -> SleepDecision:
        return _by_rule(view, np.full(len(view.change), self.seconds))


def shipped_tolerance_model() -> bytes:
    """The policy file that `default` stands for."""
    return files(__package__).joinpath("default_tolerance.onnx").read_bytes()


def tolerance_rule(name: str) -> TolerancePolicy | None:
    """The rule of this name, or None if it names no tolerance rule."""
    if name == BackoffRule.name:
        return BackoffRule()
    kind, _, argument = name.partition(":")
    if kind != "every":
        return None
    try:
        seconds = float(argument)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise BadInputError(f"policy {name!r}: needs a number of seconds above 0, as in every:600")
    return FixedIntervalRule(seconds)


def _by_rule(view: ToleranceView, seconds: Floats) -> SleepDecision:
    """A decision whose forecast has misses come at the rate at which samples have found them."""
    wakes = np.maximum(view.wakes, 1e-3).astype(np.float64)
    share = np.clip(view.misses / wakes, 0.005, 0.95)
    chances_out = -np.expm1(np.log1p(-share)[:, None] * wakes[:, None] * HORIZONS)
    # A steady drift, a step and noise would have missed different parts of the gap.
    size = np.abs(view.change)
    missed = np.where(size > 1, 0.7 - 0.35 / np.maximum(size, 1), 0.25 * share * (size + 0.2))
    can_miss = 1 - view.epoch_seconds / np.maximum(view.gap_seconds, view.epoch_seconds)
    return SleepDecision(seconds, chances_out, missed * can_miss)
