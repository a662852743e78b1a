"""The shapes of a chart of one sensor's day. Matplotlib would take ten seconds for fifty."""

import itertools
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Bools, Floats
from edge_agent.core.refresh.budget import SECONDS_PER_DAY
from sim_harness.comparison.history.results import SensorComparison
from sim_harness.histories.epochs import EpochValues

WIDTH, HEIGHT = 400, 190
LEFT, RIGHT, TOP, BOTTOM = 46, 386, 8, 160
_COLUMNS = 1440
_MOST_LABELS = 6
_DATES_SECONDS = (1e8, 1e10)
"""Times outside this range are taken for counts of seconds."""


class DayChart(NamedTuple):
    """SVG paths, and labels with their places."""

    day: str
    value: str
    band: str
    misses: str
    wakes: str
    wake_count: int
    x_labels: list[tuple[float, str]]
    y_labels: list[tuple[float, str]]


def day_chart(one: SensorComparison, values: EpochValues) -> DayChart:
    """Of the whole day with the median number of wakes, or of the first hours if there is none."""
    served, step = one.served, values.epoch_seconds
    start, seconds = _span(one, values)
    middles = start + (np.arange(_COLUMNS) + 0.5) * seconds / _COLUMNS
    at = served.starts.searchsorted((middles - values.start_seconds) / step, "right") - 1
    true, held = served.true[at], np.where(np.isnan(served.true[at]), np.nan, served.served[at])
    wake_seconds = values.start_seconds + one.wakes * step - start
    is_shown = (wake_seconds >= 0) & (wake_seconds < seconds)
    taken = served.true[served.starts.searchsorted(one.wakes[is_shown])]
    margin = one.tolerance
    if texts := one.series.texts:
        levels = np.unique(np.concatenate([true, held, taken]))
        levels = levels[~np.isnan(levels)]
        true, held, taken = (
            np.where(np.isnan(part), np.nan, levels.searchsorted(part))
            for part in (true, held, taken)
        )
        names = [texts.get(level, f"{level:g}") for level in levels[:_MOST_LABELS].tolist()]
        ticks = [
            (float(n), name if len(name) < 8 else f"{name[:6]}…") for n, name in enumerate(names)
        ]
        margin = 0
    known = np.concatenate([true, held - margin, held + margin, taken])
    known = known[~np.isnan(known)] if (~np.isnan(known)).any() else np.zeros(1)
    pad = 0.06 * np.ptp(known) or max(1, 0.01 * abs(known[0]))
    low, high = known.min() - pad, known.max() + pad

    def y(numbers: Floats) -> Floats:
        return np.asarray(BOTTOM - (numbers - low) / (high - low) * (BOTTOM - TOP))

    ticks = ticks if texts else _ticks(low, high)
    dots = zip(LEFT + wake_seconds[is_shown] / seconds * (RIGHT - LEFT), y(taken), strict=True)
    is_dated = _DATES_SECONDS[0] < start < _DATES_SECONDS[1]
    day = (start - values.start_seconds) // SECONDS_PER_DAY + 1
    return DayChart(
        day=f"{datetime.fromtimestamp(start, UTC):%d %b %Y}" if is_dated else f"Day {day:.0f}",
        value=_steps(y(true)),
        band=_boxes(y(held + margin), y(held - margin)) if margin else "",
        misses=_strip(served.is_out(one.tolerance)[at]),
        wakes="".join(dict.fromkeys(f"M{across:.1f} {up:.1f}h0" for across, up in dots)),
        wake_count=len(taken),
        x_labels=[(_x(n * _COLUMNS // 4), _clock(start + n * seconds / 4)) for n in range(5)],
        y_labels=[(round(float(y(np.array(number))), 1), label) for number, label in ticks],
    )


def _span(one: SensorComparison, values: EpochValues) -> tuple[float, float]:
    """The time at which the chart starts, and the seconds that it covers."""
    step, served = values.epoch_seconds, one.served
    wakes = values.start_seconds + one.wakes * step
    end = values.start_seconds + (served.starts[-1] + served.epochs[-1]) * step
    days, counts = np.unique(wakes // SECONDS_PER_DAY * SECONDS_PER_DAY, return_counts=True)
    is_whole = (days >= wakes[0]) & (days + SECONDS_PER_DAY <= end)
    if not is_whole.any():
        return float(wakes[0]), float(min(end - wakes[0], SECONDS_PER_DAY))
    by_wakes = days[is_whole][counts[is_whole].argsort(kind="stable")]
    return float(by_wakes[len(by_wakes) // 2]), SECONDS_PER_DAY


def _runs(heights: Floats) -> list[tuple[int, int]]:
    """The first column and the one past the last of each run of equal heights that are known."""
    edges = [0, *(np.flatnonzero(heights[1:] != heights[:-1]) + 1).tolist(), len(heights)]
    is_known = (~np.isnan(heights)).tolist()
    return [(first, stop) for first, stop in itertools.pairwise(edges) if is_known[first]]


def _steps(heights: Floats) -> str:
    path, end = [], -1
    for first, stop in _runs(heights.round(1)):
        path.append(f"{'V' if first == end else f'M{_x(first)} '}{heights[first]:.1f}H{_x(stop)}")
        end = stop
    return "".join(path)


def _boxes(tops: Floats, bottoms: Floats) -> str:
    return "".join(
        f"M{_x(first)} {tops[first]:.1f}H{_x(stop)}V{bottoms[first]:.1f}H{_x(first)}z"
        for first, stop in _runs(tops)
    )


def _strip(is_marked: Bools) -> str:
    runs = _runs(np.where(is_marked, 0.0, np.nan))
    return "".join(f"M{_x(first)} {BOTTOM + 4}H{_x(max(stop, first + 3))}" for first, stop in runs)


def _x(column: int) -> float:
    return round(LEFT + column / _COLUMNS * (RIGHT - LEFT), 1)


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    power = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(n * power for n in (1, 2, 5, 10) if n * power >= (high - low) / 5)
    numbers = (np.ceil(low / step) + np.arange(_MOST_LABELS)) * step
    return [(number, f"{number + 0:.6g}") for number in numbers[numbers <= high].tolist()]


def _clock(seconds: float) -> str:
    return "{:02}:{:02}".format(*divmod(int(seconds % SECONDS_PER_DAY // 60), 60))
