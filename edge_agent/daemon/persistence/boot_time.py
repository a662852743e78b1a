"""The time that has passed since a save, which may lie before a reboot."""

import ctypes
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from edge_agent.daemon.runtime.clock import Clock

SLACK_SECONDS = 1.0
"""The wall clock may wander this far from the monotonic one before that counts as a step."""
_YEAR_2025 = 1_735_689_600
_TIME_ERROR = 5
_TIMEX_BYTES = 512


class ClockReading(NamedTuple):
    """Both of a machine's clocks, read together."""

    boot: str
    now: float
    """On the node's clock, which counts from the boot."""
    wall: float
    wall_is_set: bool
    """Whether a time server or a clock with a battery stands behind `wall`."""

    @property
    def uptime_seconds(self) -> float:
        """Since the boot. Without a boot id the last save may lie within it, so none counts."""
        return self.now if self.boot else 0.0

    def wall_at(self, at: float) -> float | None:
        """The date of a time on the node's clock, unless the machine has no idea of the date."""
        return self.wall - (self.now - at) if self.wall >= _YEAR_2025 else None

    def has_stepped_since(self, earlier: "ClockReading") -> bool:
        """Whether the wall clock has been moved, or confirmed, within this boot."""
        step_seconds = (self.wall - self.now) - (earlier.wall - earlier.now)
        return abs(step_seconds) > SLACK_SECONDS or self.wall_is_set != earlier.wall_is_set

    def shares_boot_with(self, saved: "ClockReading") -> bool:
        """Whether the node's clock has run on since then."""
        return bool(self.boot) and saved.boot == self.boot and saved.now <= self.now

    def seconds_since(self, saved: "ClockReading") -> float:
        """The time that is known to have passed."""
        if self.shares_boot_with(saved):
            return self.now - saved.now
        if saved.wall_is_set and self.wall_is_set and saved.wall >= _YEAR_2025:
            return max(self.wall - saved.wall, self.uptime_seconds)
        return self.uptime_seconds


def read_clocks(clock: Clock) -> ClockReading:
    """What the machine's clocks say now."""
    return ClockReading(
        _boot_id(), clock.now(), time.time(), _has_battery_clock() or _is_synchronised()
    )


@cache
def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


@cache
def _has_battery_clock() -> bool:
    with suppress(OSError):
        return Path("/sys/class/rtc/rtc0/hctosys").read_text().strip() == "1"
    return False


def _is_synchronised() -> bool:
    """A date that looks right proves nothing: a Raspberry Pi boots with that of its last run."""
    ask = getattr(ctypes.CDLL(None), "adjtimex", None)
    # A zeroed request changes nothing.
    return ask is not None and 0 <= ask(ctypes.create_string_buffer(_TIMEX_BYTES)) < _TIME_ERROR
