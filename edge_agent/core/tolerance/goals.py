"""What the owners of sensors with a tolerance ask for."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from edge_agent.core.arrays import Floats, Ints


@dataclass(frozen=True)
class ToleranceGoals:
    """The goal and the limits of each row."""

    tolerance: Floats
    """In the values' unit. At 0 any change counts."""
    within_tolerance: Floats
    min_interval_seconds: Floats
    """Above 0: give the epoch's length if the sensor states nothing longer."""
    max_interval_seconds: Floats
    """May be infinite. The shortest interval outranks it."""
    epoch_seconds: Floats
    """A sample is exact for the epoch in which it was taken, so only later ones can be missed."""

    @classmethod
    def of(
        cls,
        tolerance: ArrayLike,
        within_tolerance: ArrayLike,
        min_interval_seconds: ArrayLike,
        max_interval_seconds: ArrayLike,
        epoch_seconds: ArrayLike | None = None,
    ) -> "ToleranceGoals":
        """Goals from sequences with an entry for each row, or numbers that hold for all.

        Without `epoch_seconds`, the shortest interval is taken to be one epoch.
        """
        epoch = min_interval_seconds if epoch_seconds is None else epoch_seconds
        columns = (tolerance, within_tolerance, min_interval_seconds, max_interval_seconds, epoch)
        alike = np.broadcast_arrays(*map(np.atleast_1d, columns))
        return cls(*(column.astype(np.float64) for column in alike))

    def __len__(self) -> int:
        return len(self.tolerance)

    def take(self, rows: Ints) -> "ToleranceGoals":
        """A copy of these rows."""
        return ToleranceGoals(*(getattr(self, field.name)[rows] for field in fields(self)))

    def coarsened(self, step_seconds: float) -> "ToleranceGoals":
        """The same goals, for values that are known only at steps of this length."""
        return replace(
            self,
            min_interval_seconds=np.maximum(self.min_interval_seconds, step_seconds),
            epoch_seconds=np.maximum(self.epoch_seconds, step_seconds),
        )

    def limited(self, seconds: Floats) -> Floats:
        """The nearest intervals that the limits allow."""
        return np.maximum(np.minimum(seconds, self.max_interval_seconds), self.min_interval_seconds)


def whole_epochs(
    seconds: Floats, least_seconds: Floats, most_seconds: Floats, epoch_seconds: float | Floats
) -> Ints:
    """Intervals as the nearest whole numbers of epochs that the limits allow, and at least 1."""
    most = np.floor(most_seconds / epoch_seconds + 1e-9)
    least = np.maximum(np.ceil(least_seconds / epoch_seconds - 1e-9), 1)
    epochs: Floats = np.maximum(np.minimum(np.rint(seconds / epoch_seconds), most), least)
    return epochs.astype(np.int64)
