"""The policies that keep a value within its tolerance: a model, and two rules."""

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.tolerance.features import ToleranceView
from edge_agent.core.tolerance.forecast import HORIZONS
from edge_agent.core.tolerance.policy import SCORE_COUNT, SleepDecision, decision_of
from edge_agent.policy.model import Model


class ToleranceActor(Model):
    """A tolerance policy file, which scores each sensor's intervals and forecasts its error."""

    follows_scale = True
    row_shape = (SCORE_COUNT,)
    least_limit_seconds = 0.005
    limit_seconds_per_row = 0.0005

    def _scores(self, rows: Floats) -> Floats:
        # Each row is run alone, since a batch's size changes how sums are rounded.
        score = super()._scores
        scores = np.concatenate([score(row[None]) for row in rows])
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
