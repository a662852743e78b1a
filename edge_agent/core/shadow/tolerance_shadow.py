"""Two tolerance policies, compared on the samples that a node really takes.

A shadow cannot take a sample. Each policy takes the real ones that lie nearest to the times that
it asks for, and passes over the others, which then show whether its value was still right.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.policy_error import cause_of
from edge_agent.core.shadow.shadow import CandidateError
from edge_agent.core.tolerance.features import SLACK
from edge_agent.core.tolerance.forecast import chances_out
from edge_agent.core.tolerance.goals import whole_epochs
from edge_agent.core.tolerance.policy import TolerancePolicy
from edge_agent.core.tolerance.promise import allowed_misses
from edge_agent.core.tolerance.tracker import ToleranceTracker

LEAST_BLOCK_SAMPLES = 12
_BLOCK_SAMPLES_PER_SENSOR = 4
_MOST_SENSORS = 1_000
"""Of a larger node's sensors, so many are watched. It bounds the shadow's time and memory."""
_OUTAGE_INTERVALS = 2
"""A gap of more than so many longest intervals is an outage, and says nothing of a policy."""


@dataclass(frozen=True)
class ToleranceTotals:
    """What one policy did in a block, summed over the sensors."""

    wakes: float = 0.0
    """The time over the interval that it was asking for."""
    missed_seconds: float = 0.0
    """Out of tolerance, if a value moves in a straight line from one real sample to the next."""
    forecast_error: float = 0.0
    """The Brier score: the squared errors of its chances that a sample would find a miss."""

    def __add__(self, other: "ToleranceTotals") -> "ToleranceTotals":
        return ToleranceTotals(*(a + b for a, b in _paired_fields(self, other)))


@dataclass(frozen=True)
class ToleranceBlock:
    """The evidence of some real samples. Times are summed over the sensors."""

    samples: float = 0.0
    forecasts: float = 0.0
    """How many of the samples both policies foretold from the same earlier one."""
    seconds: float = 0.0
    allowed_seconds: float = 0.0
    """How long the promises let the values be out of tolerance."""
    current: ToleranceTotals = ToleranceTotals()
    candidate: ToleranceTotals = ToleranceTotals()

    def __add__(self, other: "ToleranceBlock") -> "ToleranceBlock":
        return ToleranceBlock(*(a + b for a, b in _paired_fields(self, other)))


def total_of(blocks: Iterable[ToleranceBlock]) -> ToleranceBlock:
    """The sum of some blocks."""
    return sum(blocks, ToleranceBlock())


class _Gaps(NamedTuple):
    """The spans between the last two real samples of some rows."""

    rows: Ints
    began_at: Floats
    ended_at: Floats
    first_value: Floats
    last_value: Floats
    tolerance: Floats
    """0 where only equality counts."""

    @property
    def seconds(self) -> Floats:
        return self.ended_at - self.began_at

    def take(self, which: Bools) -> "_Gaps":
        columns: list[Any] = [column[which] for column in self]
        return _Gaps(*columns)


class ToleranceShadow:
    """A copy of a node's tracker for each of two policies, and the blocks of their evidence.

    A block ends once each policy has taken so many samples, however long that takes.
    """

    def __init__(
        self, real: ToleranceTracker, current: TolerancePolicy, candidate: TolerancePolicy
    ) -> None:
        count = len(real.goals)
        self._real = real
        self._watched = np.arange(0, count, -(-count // _MOST_SENSORS))
        self._goals, state = real.goals.take(self._watched), real.state
        self._trackers = [ToleranceTracker(self._goals, each) for each in (current, candidate)]
        for tracker in self._trackers:
            tracker.state = state.take(self._watched)
        self._has_sample = state.samples[self._watched] > 0
        self._sampled_at, self._value = state.sampled_at[self._watched], state.value[self._watched]
        self._block_samples = max(
            LEAST_BLOCK_SAMPLES, _BLOCK_SAMPLES_PER_SENSOR * len(self._watched)
        )
        self._taken = np.zeros(2)
        self.blocks = [ToleranceBlock()]
        """The last one is still open."""

    def advance(self) -> None:
        """Take in the node's new samples. Call it once an epoch. Raises `CandidateError`."""
        state, watched = self._real.state, self._watched
        is_new = (state.sampled_at[watched] != self._sampled_at) | ~self._has_sample
        if not len(rows := np.flatnonzero(is_new & (state.samples[watched] > 0))):
            return
        at, value = state.sampled_at[watched[rows]], state.value[watched[rows]]
        tolerance = state.tolerance[watched[rows]]
        gaps = _Gaps(rows, self._sampled_at[rows], at, self._value[rows], value, tolerance)
        longest = np.maximum(self._goals.max_interval_seconds, self._goals.min_interval_seconds)
        is_counted = self._has_sample[rows] & (gaps.seconds > 0)
        is_counted &= gaps.seconds <= _OUTAGE_INTERVALS * longest[rows]
        self.blocks[-1] += self._evidence(gaps.take(is_counted))
        self._follow(0, gaps, is_counted)
        try:
            self._follow(1, gaps, is_counted)
        except Exception as error:  # whatever a policy does, the node must go on deciding
            raise CandidateError(cause_of(error)) from None
        self._has_sample[rows], self._sampled_at[rows], self._value[rows] = True, at, value
        if self._taken.min() >= self._block_samples:
            self._taken[:] = 0
            self.blocks.append(ToleranceBlock())

    def _evidence(self, gaps: _Gaps) -> ToleranceBlock:
        current, candidate = (t.state.sampled_at[gaps.rows] for t in self._trackers)
        is_paired = current == candidate
        return ToleranceBlock(
            len(gaps.rows),
            float(is_paired.sum()),
            float(gaps.seconds.sum()),
            float(gaps.seconds @ allowed_misses(self._goals.take(gaps.rows))),
            *(_totals(tracker, gaps, is_paired) for tracker in self._trackers),
        )

    def _follow(self, side: int, gaps: _Gaps, is_counted: Bools) -> None:
        """The next real sample is taken to come after another such gap."""
        tracker = self._trackers[side]
        age_seconds = gaps.ended_at - tracker.state.sampled_at[gaps.rows]
        takes = ~is_counted | (age_seconds + gaps.seconds / 2 >= _asked_seconds(tracker, gaps.rows))
        sample = gaps.rows[takes], gaps.last_value[takes], gaps.ended_at[takes]
        tracker.sampled(*sample, gaps.tolerance[takes] == 0)
        self._taken[side] += np.count_nonzero(takes & is_counted)


def _totals(tracker: ToleranceTracker, gaps: _Gaps, is_paired: Bools) -> ToleranceTotals:
    held, held_since = tracker.state.value[gaps.rows], tracker.state.sampled_at[gaps.rows]
    age_seconds = gaps.ended_at - held_since
    first, last = gaps.first_value - held, gaps.last_value - held
    chance_out = chances_out(tracker.forecasts(gaps.rows), age_seconds[:, None])[:, 0]
    # A sample is exact for the epoch in which it was taken.
    can_miss = np.maximum(gaps.seconds - tracker.goals.epoch_seconds[gaps.rows] * (first == 0), 0)
    wakes = gaps.seconds / _asked_seconds(tracker, gaps.rows)
    # A policy that is charged for several wakes in a gap would have missed that much less of it.
    shares_out = _share_out(first, last, gaps.tolerance) / np.maximum(wakes, 1)
    return ToleranceTotals(
        wakes=float(wakes.sum()),
        missed_seconds=float(can_miss @ shares_out),
        forecast_error=float(
            (chance_out - (np.abs(last) > gaps.tolerance + SLACK)) ** 2 @ is_paired
        ),
    )


def _asked_seconds(tracker: ToleranceTracker, rows: Ints) -> Floats:
    goals = tracker.goals.take(rows)
    limits = goals.min_interval_seconds, goals.max_interval_seconds, goals.epoch_seconds
    return whole_epochs(tracker.state.asked_seconds[rows], *limits) * goals.epoch_seconds


def _share_out(first: Floats, last: Floats, tolerance: Floats) -> Floats:
    """Of a line between two errors. Where only equality counts, a change is put halfway."""
    bound, length = tolerance + SLACK, np.abs(last - first)
    ends_out = ((np.abs(first) > bound).astype(float) + (np.abs(last) > bound)) / 2
    within = np.abs(np.clip(last, -bound, bound) - np.clip(first, -bound, bound))
    is_line = (tolerance > 0) & (length > 0)
    return np.where(is_line, 1 - within / np.where(is_line, length, 1), ends_out)


def _paired_fields(one: object, other: object) -> "zip[tuple[Any, Any]]":
    return zip(vars(one).values(), vars(other).values(), strict=True)
