"""A policy's wakes over those of the fixed interval that is out of tolerance just as often."""

from dataclasses import dataclass

import numpy as np

from edge_agent.core.arrays import Bools, Floats
from edge_agent.core.tolerance.features import SLACK
from edge_agent.core.tolerance.goals import ToleranceGoals
from sim_harness.tolerance.true_values import TrueValues, held

LEAST_MISSES = 0.6
"""Fewer misses than this share of those allowed earn nothing: 3% where 95% is asked."""
HOLDING_MISSES = 1.4
"""A sensor holds up to this multiple of the misses allowed: 93% where 95% is asked."""
_FAIR_EPOCHS = (2, 100)
_EVERY_LAG_UP_TO = 256
_MOST_PAIRS = 50_000


class FixedIntervals:
    """How often each fixed interval is out of tolerance on one series, averaged over its phases."""

    def __init__(self, values: Floats, tolerance: float) -> None:
        # Long lags and long series are thinned out, so that a month of seconds is quick too.
        longest = max(len(values) // 2, 1)
        far = np.geomspace(_EVERY_LAG_UP_TO, max(longest, _EVERY_LAG_UP_TO), 48)
        lags = np.unique(np.r_[1:_EVERY_LAG_UP_TO, far.astype(int)])
        lags = np.r_[0, lags[lags <= longest]]
        is_known, out = ~np.isnan(values), [0.0]
        stride = len(values) // _MOST_PAIRS + 1
        for lag in lags[1:]:
            early, late = slice(0, -lag, stride), slice(lag, None, stride)
            pairs = np.count_nonzero(is_known[late] & is_known[early])
            misses = np.count_nonzero(np.abs(values[late] - values[early]) > tolerance + SLACK)
            out.append(misses / pairs if pairs else out[-1])
        self._intervals = np.arange(1, lags[-1] + 2)
        self._misses = np.cumsum(np.interp(self._intervals - 1, lags, out)) / self._intervals

    def epochs_for(self, misses: float) -> float:
        """The interval that is first out of tolerance for this share of the time, interpolated."""
        beyond = np.flatnonzero(self._misses > misses)
        if not len(beyond):
            return float(self._intervals[-1])
        around = slice(beyond[0] - 1, beyond[0] + 1)
        return float(np.interp(misses, self._misses[around], self._intervals[around]))


@dataclass(frozen=True)
class WakeFigures:
    """The judgement of each sensor."""

    epochs: Floats
    """How many were judged."""
    wakes: Floats
    within_tolerance: Floats
    fixed_epochs: Floats
    """The best fixed interval for the share that was asked."""
    ratio: Floats
    """The wakes over those of the fixed interval that is as often out of tolerance."""
    holds: Bools

    @property
    def is_counted(self) -> Bools:
        """Sensors that need nearly every epoch, or nearly none, leave nothing to decide."""
        return (self.fixed_epochs >= _FAIR_EPOCHS[0]) & (self.fixed_epochs <= _FAIR_EPOCHS[1])

    @property
    def figure(self) -> float:
        """The geometric mean of the ratios that count, or NaN if none does."""
        counted = self.ratio[self.is_counted]
        return float(np.exp(np.log(counted).mean())) if len(counted) else np.nan


class WakeJudge:
    """Judges schedules on the epochs from `first_epoch` on. Those in a gap do not count."""

    def __init__(self, truth: TrueValues, goals: ToleranceGoals, first_epoch: int = 0) -> None:
        self._values = truth.values
        self._is_judged = ~np.isnan(truth.values) & (np.arange(truth.epochs) >= first_epoch)
        self._tolerance = np.where(truth.codes, 0, goals.tolerance)
        self._allowed = 1 - goals.within_tolerance
        self._fixed = [
            FixedIntervals(values[first_epoch:], tolerance)
            for values, tolerance in zip(truth.values, self._tolerance, strict=True)
        ]

    def judge(self, is_sampled: Bools, taken: Floats | None = None) -> WakeFigures:
        """The figures of a schedule. Give the values `taken` if it sampled in the truth's gaps."""
        served = held(self._values if taken is None else taken, is_sampled)
        is_out = ~(np.abs(served - self._values) <= self._tolerance[:, None] + SLACK)
        epochs = np.maximum(self._is_judged.sum(1), 1)
        misses = (is_out & self._is_judged).sum(1) / epochs
        wakes = (is_sampled & self._is_judged).sum(1)
        rival_epochs = self._epochs_for(np.maximum(misses, LEAST_MISSES * self._allowed))
        return WakeFigures(
            epochs=epochs,
            wakes=wakes,
            within_tolerance=1 - misses,
            fixed_epochs=self._epochs_for(self._allowed),
            ratio=np.maximum(wakes, 1) * rival_epochs / epochs,
            holds=misses <= HOLDING_MISSES * self._allowed + SLACK,
        )

    def _epochs_for(self, misses: Floats) -> Floats:
        pairs = zip(self._fixed, misses, strict=True)
        return np.array([fixed.epochs_for(share) for fixed, share in pairs])
