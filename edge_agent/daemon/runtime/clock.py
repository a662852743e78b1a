"""A node's time. Ages come from a monotonic clock; the wall clock only labels samples."""

import math
import time
from typing import Protocol


class Clock(Protocol):
    """A source of time. It is injected, so that a simulation or a test can stand in for it."""

    epoch_origin: float
    """The value of `now()` at which epoch 0 began."""
    speed: float
    """Its seconds for each real one. At 0 it moves only when it is told to."""
    is_fleet_wide: bool
    """Whether all nodes read the same time, so that there is no offset to estimate."""

    def now(self) -> float:
        """Seconds that never go back."""


def epoch_at(clock: Clock, moment: float, epoch_seconds: float) -> int:
    """The epoch in which a time on this clock lies."""
    return math.floor((moment - clock.epoch_origin) / epoch_seconds)


def wall_ms() -> int:
    """Milliseconds since 1970, if the machine knows the time."""
    return time.time_ns() // 1_000_000


class SystemClock:
    """The machine's monotonic clock.

    Counts a suspend too, where the system can. Epochs start in step with the wall clock.
    """

    speed = 1.0
    is_fleet_wide = False

    def __init__(self) -> None:
        self._id: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
        self.epoch_origin = self.now() - time.time()

    def now(self) -> float:
        return time.clock_gettime(self._id)


class SimulatedClock:
    """A clock that stands at 0 until it is moved, or set running."""

    epoch_origin = 0.0
    is_fleet_wide = True

    def __init__(self) -> None:
        self.speed = 0.0
        self._origin_monotonic = 0.0
        self._at = 0.0

    def now(self) -> float:
        return max(self._at, self.speed * (time.monotonic() - self._origin_monotonic))

    def move_to(self, now: float) -> None:
        """Go forward to this time, unless it has passed."""
        self._at = max(self._at, now)

    def run(self, origin_monotonic: float, speed: float) -> None:
        """From here on, follow `time.monotonic()` at this speed."""
        self._origin_monotonic, self.speed = origin_monotonic, speed
