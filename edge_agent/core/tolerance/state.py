"""What has been learned of sensors with a tolerance, as named arrays with a row for each.

A *level* is a value in units of its tolerance, and a *change* is a difference of two levels.
The names are part of the stored state's format. A row of zeros has had no sample.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.tolerance.forecast import FORECAST_SIZE

CLOCK_TIMES = ("sampled_at",)
"""The arrays that hold readings of the clock, and must be shifted when the clock is."""

RECENT_SAMPLES = 4
SPANS = np.array([1.5, 6, 32, 200], np.float32)
"""How long the moving averages remember, in time scales."""
AVERAGED = 12
CELLS_A_DAY = 48
CELLS = 8 * CELLS_A_DAY
LAGS = np.array([*range(CELLS_A_DAY, CELLS, CELLS_A_DAY), 50], np.int32)
"""The cells back to the same time on each of the last seven days, and on the last tidal day."""


@dataclass
class ToleranceState:
    """The arrays. Some rows are copied out with `take`, updated, and written back with `put`."""

    samples: Floats
    sampled_at: Floats
    value: Floats
    tolerance: Floats
    """The tolerance in which the levels are counted, or 0 where only equality counts."""
    level: Floats
    changes: Floats
    """The latest first, as are the gaps in which they happened."""
    gaps_seconds: Floats
    averages: Floats
    mean_offsets: Floats
    """The mean level over each span, less the level now."""
    span_weights: Floats
    extremes: Floats
    """How far the level is above its recent lows, and below its recent highs."""
    least_change: Floats
    quiet_seconds: Floats
    """The time since any change, since a change of half the tolerance, and since a miss."""
    curve: NDArray[np.int16]
    """The level at each half hour of the last eight days."""
    curve_cells: Floats
    """How many half hours have been written to the curve."""
    lag_errors: Floats
    """How badly the curve at each of `LAGS` has foretold the changes, lately and for longer."""
    daily_activity: Floats
    """The mean size of the change in each half hour of the day."""
    scale_seconds: Floats
    """The time scale. A wake is worth the misses that are allowed in this long."""
    scale_steps: Floats
    asked_seconds: Floats
    forecast: Floats
    outcomes: Floats
    """Moving sums of the time, and of its parts that were missed, held back, or ended in a miss."""
    noise: Floats
    """Means of the squared change, of its product with the one before, and of probes' misses."""

    @classmethod
    def empty(cls, rows: int) -> "ToleranceState":
        """The state of sensors that have had no sample."""

        def single(*shape: int) -> Floats:
            return np.zeros((rows, *shape), np.float32)

        return cls(
            samples=np.zeros(rows),
            sampled_at=np.zeros(rows),
            value=np.zeros(rows),
            tolerance=np.zeros(rows),
            level=np.zeros(rows),
            changes=single(RECENT_SAMPLES),
            gaps_seconds=single(RECENT_SAMPLES),
            averages=single(len(SPANS), AVERAGED),
            mean_offsets=single(len(SPANS)),
            span_weights=single(len(SPANS)),
            extremes=single(4),
            least_change=single(),
            quiet_seconds=single(3),
            curve=np.zeros((rows, CELLS), np.int16),
            curve_cells=np.zeros(rows),
            lag_errors=single(2, len(LAGS)),
            daily_activity=np.zeros((rows, CELLS_A_DAY), np.float16),
            scale_seconds=np.zeros(rows),
            scale_steps=single(),
            asked_seconds=np.zeros(rows),
            forecast=single(FORECAST_SIZE),
            outcomes=single(4),
            noise=single(3),
        )

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays themselves by name, so that writing to one writes to the state."""
        return dict(vars(self))

    def take(self, rows: Ints) -> "ToleranceState":
        """A copy of these rows."""
        return ToleranceState(*[array.take(rows, 0) for array in vars(self).values()])

    def put(self, rows: Ints, part: "ToleranceState") -> None:
        """Overwrite these rows."""
        for array, new in zip(vars(self).values(), vars(part).values(), strict=True):
            array[rows] = new

    def forget(self, rows: Ints) -> None:
        """Make these rows as if they had had no sample."""
        for array in vars(self).values():
            array[rows] = 0
