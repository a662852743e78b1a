"""What a policy knows of a sensor at a sample.

Values are in units of the tolerance and times in units of the row's time scale, so one model
serves every unit and every pace.
"""

from dataclasses import dataclass

import numpy as np

from edge_agent.core.arrays import Bools, Floats
from edge_agent.core.tolerance.daily import (
    DAILY_FEATURE_COUNT,
    DAY_SECONDS,
    extend_curve,
    read_curve,
    rescale_curve,
)
from edge_agent.core.tolerance.forecast import chances_out
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.state import AVERAGED, RECENT_SAMPLES, SPANS, ToleranceState

FEATURE_VERSION = 1
SITE_FEATURE_COUNT = 8
"""The last features tell a site's sensors and hours apart. Only an adapted policy reads them."""
FEATURE_COUNT = (
    5 * RECENT_SAMPLES + (AVERAGED + 1) * len(SPANS) + 15 + DAILY_FEATURE_COUNT + SITE_FEATURE_COUNT
)
SLACK = 1e-9
"""Two values are within tolerance if they differ by no more than the tolerance and this."""
LONGEST_GAP = 8.0
"""In time scales. A longer gap counts for no more than this in any average."""

_UNEQUAL = 4.0
"""The change that stands for any difference where only equality counts."""
_LARGEST_CHANGE = 500.0
_LARGEST_VALUE = 1e150
_RATES, _SIGNED_RATES = 7, 1
"""The first of the averaged quantities are counted per second, and the rest are shares of time."""
_MISSES, _WAKES = 0, 1
_EXTREME_SPANS = np.array([8, 8, 100, 100], np.float32)
_EXTREME_SIGNS = np.array([1, -1, 1, -1], np.float32)
_QUIET_BELOW = np.array([1e-6, 0.5, 1], np.float32)


@dataclass(frozen=True)
class ToleranceView:
    """Some rows, each at a sample that has just arrived."""

    features: Floats
    scale_seconds: Floats
    """The tracker shortens this while too much is missed, and lengthens it while too little is."""
    change: Floats
    """Since the sample before, in tolerances."""
    gap_seconds: Floats
    """Since the sample before, or 0 at the first."""
    epoch_seconds: Floats
    asked_seconds: Floats
    """The interval that was asked for at the sample before, or 0 at the first."""
    misses: Floats
    """How many recent samples were out of tolerance of the one before, per time scale."""
    wakes: Floats
    """How many recent samples there were, per time scale."""


def observe(
    state: ToleranceState, goals: ToleranceGoals, values: Floats, at: Floats, is_code: Bools | bool
) -> ToleranceView:
    """Take a sample into every row of `state`."""
    values = np.where(np.isnan(values), state.value, values)
    values = np.minimum(np.maximum(values, -_LARGEST_VALUE), _LARGEST_VALUE)
    tolerance = np.where(is_code, 0.0, goals.tolerance)
    if (tolerance != state.tolerance).any():
        _change_tolerance(state, tolerance)
    is_first = state.samples == 0
    if is_first.any():
        _begin(state, goals, values, is_first)
    gap_seconds = np.where(is_first, 0, np.maximum(at - state.sampled_at, 1e-3))
    exact_change = _change(state, values)
    state.samples += 1
    state.level += exact_change
    state.value, state.sampled_at = values, at

    change, scale = exact_change.astype(np.float32), state.scale_seconds.astype(np.float32)
    gap = np.minimum(gap_seconds / state.scale_seconds, 1e4).astype(np.float32)
    missed = (np.abs(exact_change) > 1).astype(np.float32)
    expected = chances_out(state.forecast, gap_seconds[:, None])[:, 0].astype(np.float32)
    daily, foretold = read_curve(state, change, extend_curve(state, exact_change, gap_seconds))
    averages = _average(state, change, gap, missed, missed - expected, foretold)
    columns = [
        *_recent(state, change, gap_seconds, scale),
        np.log(averages[:, :, :_RATES] + 0.02).reshape(len(gap), -1) / 2,
        np.arcsinh(3 * averages[:, :, _RATES:]).reshape(len(gap), -1),
        np.arcsinh(state.mean_offsets),
        *_landmarks(state, change, gap, scale),
        missed[:, None],
        np.sqrt(expected)[:, None],
        _settings(state, goals),
        daily,
        _site(state),
    ]
    return ToleranceView(
        features=np.concatenate(columns, axis=1, dtype=np.float32),
        scale_seconds=state.scale_seconds,
        change=exact_change,
        gap_seconds=gap_seconds,
        epoch_seconds=goals.epoch_seconds,
        asked_seconds=state.asked_seconds,
        misses=averages[:, -1, _MISSES],
        wakes=averages[:, -1, _WAKES],
    )


def _begin(state: ToleranceState, goals: ToleranceGoals, values: Floats, is_first: Bools) -> None:
    scale_seconds = goals.limited(np.maximum(600, 4 * goals.min_interval_seconds))[is_first]
    state.value[is_first] = values[is_first]
    state.scale_seconds[is_first] = state.forecast[is_first, 0] = scale_seconds
    state.least_change[is_first] = 1


def _change_tolerance(state: ToleranceState, tolerance: Floats) -> None:
    """Convert what is costly to learn again. The moving averages soon follow by themselves."""
    changed = tolerance != state.tolerance
    comparable = (tolerance < 16 * state.tolerance) & (state.tolerance < 16 * tolerance)
    state.forget(np.flatnonzero(changed & ~comparable))
    rows = np.flatnonzero(changed & comparable)
    factor = state.tolerance[rows] / tolerance[rows]
    rescale_curve(state, rows, factor)
    for levels in (state.changes, state.mean_offsets, state.extremes):
        levels[rows] *= factor[:, None]
    state.level[rows] *= factor
    state.least_change[rows] *= factor
    state.scale_seconds[rows] /= factor
    state.scale_steps[rows] = np.minimum(state.scale_steps[rows], 20)
    state.outcomes[rows] = state.noise[rows] = 0
    state.span_weights[rows] *= 0.05
    state.tolerance = tolerance


def _change(state: ToleranceState, values: Floats) -> Floats:
    """Where only equality counts, the level goes back and forth between two places."""
    difference = values - state.value
    change = difference / (state.tolerance + SLACK)
    unequal = (np.abs(difference) > SLACK) * np.where(state.level > 0, -_UNEQUAL, _UNEQUAL)
    bounded = np.minimum(np.maximum(change, -_LARGEST_CHANGE), _LARGEST_CHANGE)
    return np.where(state.tolerance > 0, bounded, unequal)


def _average(
    state: ToleranceState,
    change: Floats,
    gap: Floats,
    missed: Floats,
    surprise: Floats,
    foretold: Floats,
) -> Floats:
    """Update the moving averages, and return them with their rates per time scale."""
    size, is_short = np.minimum(np.abs(change), 4), np.exp(-4 * gap)
    quantities = np.stack(
        [
            missed,
            np.ones_like(gap),
            size,
            size * size,
            np.minimum(np.abs(change - foretold), 4),
            is_short,
            is_short * size,
            surprise,
            missed,
            size < 1e-6,
            np.tanh(change) * np.tanh(state.changes[:, 0]),
            np.arcsinh(np.abs(state.mean_offsets[:, 2] - change)) / 3,
        ],
        axis=1,
    )
    scale = state.scale_seconds.astype(np.float32)[:, None]
    rates = _RATES + _SIGNED_RATES
    counted = np.minimum(np.maximum(gap, 1e-3), LONGEST_GAP)[:, None]
    quantities[:, :rates] /= np.maximum(gap[:, None], counted) * scale
    step = -np.expm1(-counted / SPANS) * (gap > 0)[:, None]
    state.span_weights += step * (1 - state.span_weights)
    step /= np.maximum(state.span_weights, 1e-12)
    state.averages += step[:, :, None] * (quantities[:, None] - state.averages)
    offsets = state.mean_offsets - change[:, None]
    state.mean_offsets = offsets - step * (offsets + change[:, None] / 2)
    averages = state.averages.copy()
    averages[:, :, :rates] *= scale[:, :, None]
    return averages


def _recent(
    state: ToleranceState, change: Floats, gap_seconds: Floats, scale: Floats
) -> list[Floats]:
    """Remember the latest change and gap, and describe the last few."""
    state.changes = np.concatenate([change[:, None], state.changes[:, :-1]], axis=1)
    state.gaps_seconds = np.concatenate(
        [gap_seconds[:, None], state.gaps_seconds[:, :-1]], axis=1, dtype=np.float32
    )
    gaps = np.minimum(state.gaps_seconds / scale[:, None], 4 * LONGEST_GAP) + 0.01
    speeds = np.arcsinh(state.changes / gaps)
    return [
        np.log(gaps) / 2,
        speeds,
        np.abs(speeds),
        np.log(np.abs(state.changes) + 0.05) / 2,
        np.arcsinh(np.cumsum(state.changes, axis=1)),
    ]


def _landmarks(state: ToleranceState, change: Floats, gap: Floats, scale: Floats) -> list[Floats]:
    """Update and describe the extremes, the time since the level moved, and its resolution."""
    size, counted = np.abs(change), np.minimum(gap, LONGEST_GAP)[:, None]
    faded = state.extremes * np.exp(-counted / _EXTREME_SPANS)
    state.extremes = np.maximum(faded + change[:, None] * _EXTREME_SIGNS, 0)
    is_quiet = size[:, None] <= _QUIET_BELOW
    state.quiet_seconds = (state.quiet_seconds + state.gaps_seconds[:, :1]) * is_quiet
    least = np.minimum(state.least_change * 1.02, size)
    state.least_change = np.where(is_quiet[:, 0], state.least_change, least)
    return [
        np.log(state.extremes + 0.1) / 2,
        np.log(np.minimum(state.quiet_seconds / scale[:, None], 200) + 0.2) / 2,
        np.sqrt(np.minimum(state.least_change, 4))[:, None],
    ]


def _settings(state: ToleranceState, goals: ToleranceGoals) -> Floats:
    scale = state.scale_seconds
    ratios = [
        np.maximum(1 - goals.within_tolerance, 1e-3) / 0.05,
        np.minimum(np.maximum(goals.epoch_seconds / scale, 1 / 32), 1) * 10 + 0.3,
        np.minimum(goals.max_interval_seconds / scale, LONGEST_GAP) / 4,
        np.minimum(np.maximum(scale, 60), DAY_SECONDS) / 7200,
        np.minimum(state.samples, 200) / 100,
    ]
    return np.log(np.stack(ratios, axis=1))


def _site(state: ToleranceState) -> Floats:
    """The tolerance and the hour, as waves so that near ones can be told apart."""
    tolerance = np.log(state.tolerance + 1e-3)
    hour = state.sampled_at % DAY_SECONDS * (2 * np.pi / DAY_SECONDS)
    angles = np.stack([tolerance, 3 * tolerance, hour, 2 * hour], axis=1, dtype=np.float32)
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=1)
