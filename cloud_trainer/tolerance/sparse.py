"""Adapting a tolerance actor to a node's own samples, with no truth between them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cloud_trainer.tolerance.episodes import FEWEST_EPOCHS
from cloud_trainer.tolerance.learning import ToleranceSettings
from cloud_trainer.tolerance.training import TrainedTolerance, adapt_tolerance
from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.errors import BadInputError
from sim_harness.progress import Progress, silent
from sim_harness.tolerance.true_values import TrueValues

_MOST_SENSORS = 256
_MOST_EPOCHS = 50_000
_EPOCHS_A_GAP = 16
_ROUGHNESS = 0.8
"""Real values are smoother between samples than a random walk is."""


@dataclass(frozen=True)
class SampleLog:
    """The samples that a node took, in any order."""

    at: Floats
    rows: Ints
    """Each sample's row in the goals."""
    values: Floats
    is_code: Bools | bool = False
    """For each row of the goals or for all, whether values stand for text or truth values."""


def adapt_to_samples(
    start: bytes,
    log: SampleLog,
    goals: ToleranceGoals,
    settings: ToleranceSettings | None = None,
    progress: Progress = silent,
    *,
    notes: Mapping[str, object] | None = None,
) -> TrainedTolerance:
    """The actor in `start`, adapted to values that are filled in between the samples.

    Filled-in values show when a sensor is lively, but not what its samples miss. So only the
    choice of intervals is learned, and the estimates that keep the promise stay as they were.
    """
    if np.bincount(log.rows, minlength=1).max() < FEWEST_EPOCHS:
        raise BadInputError(f"too little to learn from: no sensor has {FEWEST_EPOCHS} samples")
    settings = replace(settings or ToleranceSettings(), keeps_estimates=True)
    truth, goals = _filled_in(log, goals, np.random.default_rng(settings.seed))
    return adapt_tolerance(start, truth, goals, settings, progress, notes=notes)


def _filled_in(
    log: SampleLog, goals: ToleranceGoals, random: np.random.Generator
) -> tuple[TrueValues, ToleranceGoals]:
    """The sensors with the most samples, on one grid of epochs."""
    counts = np.bincount(log.rows)
    rows = np.argsort(-counts, kind="stable")[:_MOST_SENSORS]
    rows = np.sort(rows[counts[rows] >= FEWEST_EPOCHS])
    goals, is_code = goals.take(rows), np.broadcast_to(log.is_code, len(goals))[rows]
    at = log.at[np.isin(log.rows, rows)]
    finest = np.ptp(at) / min(_MOST_EPOCHS, _EPOCHS_A_GAP * counts.max())
    step = max(float(goals.epoch_seconds.min()), float(finest))
    values = np.full((len(rows), round(np.ptp(at) / step) + 1), np.nan)
    for place, row in enumerate(rows):
        own = log.rows == row
        epochs, first = np.unique(np.rint((log.at[own] - at.min()) / step), return_index=True)
        fill = _steps if is_code[place] or not goals.tolerance[place] else _bridges
        filled = fill(epochs.astype(np.int64), log.values[own][first], random)
        values[place, int(epochs[0]) : int(epochs[-1]) + 1] = filled
    return TrueValues(values, step, float(at.min()), is_code), goals.coarsened(step)


def _steps(epochs: Ints, values: Floats, random: np.random.Generator) -> Floats:
    """Each value gives way to the next at a random epoch between them."""
    changes = random.integers(epochs[:-1], epochs[1:]) + 1
    return values[np.searchsorted(changes, np.arange(epochs[0], epochs[-1] + 1), "right")]


def _bridges(epochs: Ints, values: Floats, random: np.random.Generator) -> Floats:
    """Random walks from each sample to the next, as rough as the samples around them."""
    every = np.arange(epochs[0], epochs[-1] + 1)
    if len(epochs) < 3:
        return np.interp(every, epochs, values)
    gaps = np.diff(epochs)
    # In a random walk, this has the variance of one epoch's change.
    bends = np.abs(np.diff(np.diff(values) / gaps)) / np.sqrt(1 / gaps[:-1] + 1 / gaps[1:])
    spreads = _ROUGHNESS * np.minimum(np.r_[bends[0], bends], np.r_[bends, bends[-1]])
    walk = np.r_[0, np.cumsum(random.normal(0, np.repeat(spreads, gaps)))]
    return np.asarray(walk + np.interp(every, epochs, values - walk[epochs - epochs[0]]))
