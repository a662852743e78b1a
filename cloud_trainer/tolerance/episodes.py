"""The series on which the actor practises: generated ones, and variations of recorded ones."""

from dataclasses import dataclass

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.tolerance.goals import ToleranceGoals
from sim_harness.tolerance.figure import FixedIntervals
from sim_harness.tolerance.generators import generate_any
from sim_harness.tolerance.true_values import TrueValues, held

LONGEST_SLEEP = 128
"""In steps of an episode."""
LONGEST_EPISODE = 12_000
FEWEST_EPOCHS = 32
"""A sensor with fewer values than this is not learned from."""
_USUAL_STEPS = 16
"""A recording is thinned out until its best fixed interval is no more steps than about this."""


@dataclass(frozen=True)
class Episode:
    """One sensor's true values without gaps, and its goal."""

    values: Floats
    step_seconds: float
    start_seconds: float
    tolerance: float
    """0 where only equality counts."""
    within_tolerance: float
    min_interval_seconds: float
    max_interval_seconds: float


def generated_episode(random: np.random.Generator) -> Episode:
    """A generated series, with a goal and limits of the kinds that users state."""
    truth = generate_any(random, int(random.integers(LONGEST_EPISODE // 8, LONGEST_EPISODE // 2)))
    step = truth.epoch_seconds
    longest = LONGEST_SLEEP if random.random() < 0.7 else random.integers(12, LONGEST_SLEEP)
    return Episode(truth.values[0], step, 0, 1, _any_share(random), step, longest * step)


class Recording:
    """One sensor of a history, from which episodes are cut."""

    def __init__(self, truth: TrueValues, goals: ToleranceGoals, row: int) -> None:
        values = truth.values[row]
        known = np.flatnonzero(~np.isnan(values))
        tolerance = 0.0 if truth.codes[row] else float(goals.tolerance[row])
        within = float(goals.within_tolerance[row])
        fixed_epochs = FixedIntervals(values, tolerance).epochs_for(1 - within)
        usual_epochs = min(fixed_epochs, goals.max_interval_seconds[row] / truth.epoch_seconds)
        self._stride = max(min(int(usual_epochs / _USUAL_STEPS), len(known) // 256), 1)
        self._whole = Episode(
            values=held(values, ~np.isnan(values))[known[0] : known[-1] + 1],
            step_seconds=truth.epoch_seconds,
            start_seconds=truth.start_seconds + known[0] * truth.epoch_seconds,
            tolerance=tolerance,
            within_tolerance=within,
            min_interval_seconds=float(goals.min_interval_seconds[row]),
            max_interval_seconds=float(goals.max_interval_seconds[row]),
        )

    def episode(self, random: np.random.Generator, variety: float) -> Episode:
        """A stretch of the values. With `variety` from 0 to 1, less and less like the original."""
        whole, stride = self._whole, self._stride
        is_varied = random.random(3) < variety * np.array([0.3, 0.3, 1])
        if is_varied[0]:
            stride *= int(random.integers(2, 4))
        first = int(random.integers(0, len(whole.values) * 3 // 4))
        values = whole.values[first::stride][:LONGEST_EPISODE]
        step = whole.step_seconds * stride
        shortest = max(whole.min_interval_seconds, step)
        if whole.tolerance:
            # The changes are scaled and not the tolerance, by which a policy may know the sensor.
            factor = np.exp(random.normal(0, 0.15 + 0.3 * variety)) * (-1 if is_varied[1] else 1)
            values = values.mean() + (values - values.mean()) * factor
        return Episode(
            values=values,
            step_seconds=step,
            start_seconds=whole.start_seconds + first * whole.step_seconds,
            tolerance=whole.tolerance,
            within_tolerance=_any_share(random) if is_varied[2] else whole.within_tolerance,
            min_interval_seconds=min(shortest, LONGEST_SLEEP * step),
            max_interval_seconds=min(whole.max_interval_seconds, LONGEST_SLEEP * step),
        )


def recordings_of(truth: TrueValues, goals: ToleranceGoals) -> list[Recording]:
    """The sensors that have enough values to learn from."""
    counts = np.count_nonzero(~np.isnan(truth.values), axis=1)
    return [Recording(truth, goals, int(row)) for row in np.flatnonzero(counts >= FEWEST_EPOCHS)]


def _any_share(random: np.random.Generator) -> float:
    if random.random() < 0.7:
        return 0.95
    return 1 - float(np.exp(random.uniform(np.log(0.002), np.log(0.5))))
