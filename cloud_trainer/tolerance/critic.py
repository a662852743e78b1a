"""The critic, which sees the whole series, and so knows what each interval would have cost.

A wake costs 1, and a step out of tolerance costs the row's price. The cost to go from a wake is
worked out backwards, with the actor choosing at every later wake from what it would have known
there. So a wake is credited with what it teaches, and not only with the misses that it ends.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cloud_trainer.tolerance.episodes import LONGEST_SLEEP
from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.tolerance.features import SLACK


class MissCounts:
    """How many steps a sample from each step of each row is out of tolerance, up to each age."""

    def __init__(self, values: Floats, tolerance: Floats) -> None:
        """`values[rows, steps]` must run `LONGEST_SLEEP` steps past the last sample asked about."""
        ahead = sliding_window_view(values, LONGEST_SLEEP + 1, axis=1)
        self._counts = np.zeros((*ahead.shape[:2], LONGEST_SLEEP + 2), np.uint8)
        for row, later in enumerate(ahead):
            is_out = np.abs(later - later[:, :1]) > tolerance[row] + SLACK
            np.cumsum(is_out, axis=1, dtype=np.uint8, out=self._counts[row, :, 1:])

    def before(self, rows: Ints, steps: Ints, ages: Floats) -> Floats:
        """The misses at all ages below each of `ages[samples, n]`, interpolated."""
        starts = (rows * self._counts.shape[1] + steps) * self._counts.shape[2]
        return _interpolated(self._counts.ravel(), starts, ages)

    def at(self, rows: Ints, steps: Ints, ages: Floats) -> Floats:
        """Whether it is out of tolerance at each of `ages[samples, n]`, interpolated."""
        ages = np.minimum(ages, LONGEST_SLEEP - 1e-3)
        return self.before(rows, steps, ages + 1) - self.before(rows, steps, ages)


@dataclass(frozen=True)
class Choices:
    """What the actor could do at a wake in each step. All are `[rows, steps, intervals]`."""

    sleeps: Floats
    """In steps."""
    costs: Floats
    """Of the wake, and of the misses until the next."""
    chances: Floats


def advantages(choices: Choices, ends: Ints) -> Floats:
    """How much more each interval costs in the long run than the actor's own choice."""
    rows, steps, _ = choices.sleeps.shape
    is_inside = np.arange(steps) < ends[:, None]
    mean_sleeps = np.einsum("rsi,rsi->rs", choices.chances, choices.sleeps)
    mean_costs = np.einsum("rsi,rsi->rs", choices.chances, choices.costs)
    rate = (mean_costs / np.maximum(mean_sleeps, 1) * is_inside).sum(1) / np.maximum(ends, 1)
    # Past a row's end, each step is taken to cost the row's mean.
    to_go = (ends[:, None] - np.arange(steps + LONGEST_SLEEP + 2)) * rate[:, None]
    to_go = to_go.astype(np.float32)
    starts = np.arange(rows) * to_go.shape[1]
    totals = np.empty_like(choices.costs)
    for step in reversed(range(steps)):
        later = _interpolated(to_go.ravel(), starts + step, choices.sleeps[:, step])
        totals[:, step] = total = choices.costs[:, step] + later
        mean = np.einsum("ri,ri->r", choices.chances[:, step], total)
        np.copyto(to_go[:, step], mean, where=is_inside[:, step])
    more: Floats = totals - to_go[:, :steps, None]
    return more


def _interpolated(table: np.ndarray, starts: Ints, offsets: Floats) -> Floats:
    whole = np.floor(offsets)
    at = starts[:, None] + whole.astype(np.int64)
    before = table.take(at).astype(np.float32)
    between: Floats = before + (offsets - whole) * (table[1:].take(at, mode="clip") - before)
    return between
