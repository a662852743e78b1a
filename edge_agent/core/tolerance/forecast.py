"""The chance that a sample is still within tolerance, at any age.

A forecast is `FORECAST_SIZE` numbers: a time scale in seconds, then the chance of being out of
tolerance at each of `HORIZONS` times that scale. It travels with its sample to other nodes.
"""

import math
from collections.abc import Sequence

import numpy as np

from edge_agent.core.arrays import Floats

_FIRST_OCTAVE, _LAST_OCTAVE = -5, 3
HORIZONS = 2.0 ** np.arange(_FIRST_OCTAVE, _LAST_OCTAVE + 1)
FORECAST_SIZE = 1 + len(HORIZONS)
_FIRST, _LAST = 2.0**_FIRST_OCTAVE, 2.0**_LAST_OCTAVE
_LATE_DECAY = 0.3
"""Past the last horizon, the chance of being within tolerance falls as this power of the age."""


def chance_within(forecast: Sequence[float], age_seconds: float) -> float:
    """The chance that a sample of this age is within tolerance."""
    age = age_seconds / forecast[0]
    if age <= _FIRST:
        return 1 - forecast[1] * max(age, 0.0) / _FIRST
    if age >= _LAST:
        return (1 - forecast[-1]) * math.pow(_LAST / age, _LATE_DECAY)
    fraction, octave = math.frexp(age / _FIRST)
    return 1 - forecast[octave] - (forecast[octave + 1] - forecast[octave]) * (2 * fraction - 1)


def is_forecast(numbers: Sequence[float]) -> bool:
    """Whether numbers that came from elsewhere are safe to give to `chance_within`."""
    return (
        len(numbers) == FORECAST_SIZE
        and 0 < numbers[0] < math.inf
        and all(0 <= chance <= 1 for chance in numbers[1:])
    )


def chances_out(forecasts: Floats, age_seconds: Floats) -> Floats:
    """One less `chance_within`, for `forecasts[rows, FORECAST_SIZE]` and `age_seconds[rows, n]`."""
    age = age_seconds / forecasts[:, :1]
    fraction, octave = np.frexp(np.minimum(np.maximum(age, _FIRST), _LAST) / _FIRST)
    rows = np.arange(len(forecasts))[:, None]
    before, after = forecasts[rows, octave], forecasts[rows, np.minimum(octave + 1, len(HORIZONS))]
    out = (before + (after - before) * (2 * fraction - 1)) * np.minimum(age / _FIRST, 1)
    late: Floats = 1 - (1 - out) * (_LAST / np.maximum(age, _LAST)) ** _LATE_DECAY
    return late
