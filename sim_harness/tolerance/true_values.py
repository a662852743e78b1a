"""The true values of some sensors, epoch by epoch."""

from dataclasses import dataclass, replace

import numpy as np

from edge_agent.core.arrays import Bools, Floats


@dataclass(frozen=True)
class TrueValues:
    """A history in memory."""

    values: Floats
    """`[sensors, epochs]`, with NaN in a gap and before a sensor's first value."""
    epoch_seconds: float
    start_seconds: float = 0.0
    """The time at which epoch 0 starts."""
    is_code: Bools | bool = False
    """For each sensor or for all, whether the values stand for text or truth values."""

    @property
    def epochs(self) -> int:
        return int(self.values.shape[1])

    @property
    def codes(self) -> Bools:
        """`is_code`, for each sensor."""
        return np.broadcast_to(self.is_code, len(self.values))

    def between(self, first: int, stop: int) -> "TrueValues":
        """The epochs from `first` up to `stop`."""
        start_seconds = self.start_seconds + first * self.epoch_seconds
        return replace(self, values=self.values[:, first:stop], start_seconds=start_seconds)


def held(values: Floats, is_taken: Bools) -> Floats:
    """At each epoch the last value that was taken, or NaN before the first."""
    last = np.maximum.accumulate(np.where(is_taken, np.arange(values.shape[-1]), -1), axis=-1)
    return np.where(last >= 0, np.take_along_axis(values, last, -1), np.nan)
