"""What a tolerance policy is, and how a model's scores are read as one's decision."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.tolerance.features import ToleranceView
from edge_agent.core.tolerance.forecast import HORIZONS

_OCTAVES = np.arange(-10, 7) / 2
INTERVALS = 2.0**_OCTAVES
"""The intervals that a model scores, in time scales."""
INTERVAL_SCORES = slice(0, len(INTERVALS))
FORECAST_SCORES = slice(len(INTERVALS), len(INTERVALS) + len(HORIZONS))
MISSED_SCORE = FORECAST_SCORES.stop
SCORE_COUNT = MISSED_SCORE + 1


@dataclass(frozen=True)
class SleepDecision:
    """A policy's answer for each row of a view."""

    seconds: Floats
    """Until the next sample. The tracker applies the row's limits."""
    chances_out: Floats
    """The chance that this sample is out of tolerance at each of `HORIZONS` time scales."""
    missed: Floats
    """The estimated share of the gap just ended in which the sample before was out of tolerance."""


class TolerancePolicy(Protocol):
    """Decides how long sensors may go without a sample. It keeps no state of its own."""

    @property
    def name(self) -> str:
        """A rule's name, or the SHA-256 of a file."""

    @property
    def follows_scale(self) -> bool:
        """Whether its intervals grow with the view's time scale, so that the tracker can steer."""

    def decide(self, view: ToleranceView) -> SleepDecision:
        """The decision for each row. Every number in it is finite."""


def decision_of(scores: Floats, view: ToleranceView) -> SleepDecision:
    """Read `scores[rows, SCORE_COUNT]`, which are all logits.

    The interval is a weighted mean of the best one and its neighbours, so it is not confined to
    the grid, and never falls between two good ones that lie far apart.
    """
    scores = scores.astype(np.float64)
    logits = scores[:, INTERVAL_SCORES]
    is_near = np.abs(_OCTAVES - _OCTAVES[logits.argmax(1)][:, None]) <= 1
    weights = np.exp(logits - logits.max(1)[:, None]) * is_near
    octave = (weights * _OCTAVES).sum(1) / weights.sum(1)
    chances = 0.5 + 0.5 * np.tanh(scores / 2)
    return SleepDecision(
        seconds=view.scale_seconds * np.exp2(octave),
        chances_out=chances[:, FORECAST_SCORES],
        missed=chances[:, MISSED_SCORE],
    )
