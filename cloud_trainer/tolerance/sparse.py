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
    """The actor in `start`, adapted to values that are filled in between the samples."""
    if np.bincount(log.rows, minlength=1).max() < FEWEST_EPOCHS:
        raise BadInputError(f"too little to learn from: no sensor has {FEWEST_EPOCHS} samples")
    step = max(float(goals.min_interval_seconds.min()), float(np.ptp(log.at)) / 50_000)
    times = np.arange(log.at.min(), log.at.max() + step / 2, step)
    values = np.full((len(goals), len(times)), np.nan)
    for row in np.unique(log.rows):
        own = np.flatnonzero(log.rows == row)
        own = own[np.argsort(log.at[own])]
        values[row] = np.interp(times, log.at[own], log.values[own], np.nan, np.nan)
    goals = replace(
        goals,
        min_interval_seconds=np.maximum(goals.min_interval_seconds, step),
        epoch_seconds=np.full(len(goals), step),
    )
    truth = TrueValues(values, step, float(times[0]), log.is_code)
    return adapt_tolerance(start, truth, goals, settings, progress, notes=notes)
