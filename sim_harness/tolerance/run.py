"""A tolerance policy, run over true values from one wake to the next."""

from dataclasses import dataclass

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.tolerance.forecast import FORECAST_SIZE
from edge_agent.core.tolerance.goals import ToleranceGoals, whole_epochs
from edge_agent.core.tolerance.policy import TolerancePolicy
from edge_agent.core.tolerance.tracker import ToleranceTracker
from sim_harness.progress import Progress, silent
from sim_harness.tolerance.true_values import TrueValues


@dataclass(frozen=True)
class ToleranceRun:
    """What a policy did."""

    is_sampled: Bools
    """`[sensors, epochs]`: whose true value was taken, each sensor's free first one included."""
    forecasts: Floats
    """A row for each sample, in the order of `np.nonzero(is_sampled)`."""
    tracker: ToleranceTracker
    """As the last samples left it."""


def epochs_of(seconds: Floats, goals: ToleranceGoals, epoch_seconds: float | Floats) -> Ints:
    """Intervals as the nearest whole numbers of epochs that the limits allow, and at least 1."""
    limits = goals.min_interval_seconds, goals.max_interval_seconds
    return whole_epochs(seconds, *limits, epoch_seconds)


def run_policy(
    truth: TrueValues, goals: ToleranceGoals, policy: TolerancePolicy, progress: Progress = silent
) -> ToleranceRun:
    """Sample each sensor when the policy says. One that is due in a gap is sampled at its end."""
    tracker, codes = ToleranceTracker(goals, policy), truth.codes
    is_sampled = np.zeros(truth.values.shape, bool)
    with_value = _next_with_value(truth)
    rows, epoch = np.arange(len(goals)), with_value[:, 0]
    places, forecasts = [np.zeros(0, np.int64)], [np.zeros((0, FORECAST_SIZE), np.float32)]
    while (going := epoch < truth.epochs).any():
        rows, epoch = rows[going], epoch[going]
        if len(places) % 256 == 0:
            progress("replaying", epoch.min() / truth.epochs)
        at = truth.start_seconds + epoch * truth.epoch_seconds
        seconds = tracker.sampled(rows, truth.values[rows, epoch], at, codes[rows])
        is_sampled[rows, epoch] = True
        places.append(rows * truth.epochs + epoch)
        forecasts.append(tracker.forecasts(rows))
        due = epoch + epochs_of(seconds, goals.take(rows), truth.epoch_seconds)
        epoch = with_value[rows, np.minimum(due, truth.epochs)]
    order = np.argsort(np.concatenate(places))
    return ToleranceRun(is_sampled, np.concatenate(forecasts)[order], tracker)


def _next_with_value(truth: TrueValues) -> Ints:
    """For each epoch and the one past the end, the first from it on that has a value."""
    epochs = np.full((len(truth.values), truth.epochs + 1), truth.epochs, np.int32)
    np.copyto(
        epochs[:, :-1], np.arange(truth.epochs, dtype=np.int32), where=~np.isnan(truth.values)
    )
    return np.minimum.accumulate(epochs[:, ::-1], axis=1)[:, ::-1]
