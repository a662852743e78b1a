"""Keeping the promised share of time within tolerance, without seeing the truth.

A policy weighs wakes against time out of tolerance at a price, which is the Lagrange multiplier of
the promise. The price is held as a time scale: a wake is worth the misses that are allowed in one.
At each sample the policy estimates how much of the gap was missed, and the scale takes a step.

Noise looks the same as a value that is sampled too seldom. So a row whose samples often miss, and
tend to undo each other, is probed: now and then a sample follows at the shortest interval. If those
miss too, the scale grows for as long as the changes are mostly noise.
"""

from enum import IntEnum

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.tolerance.features import LONGEST_GAP, ToleranceView
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.state import ToleranceState

_MARGIN = 0.75
"""The share of the allowed misses that is aimed at, since they are only estimated."""
_SETTLED_MISSES = 7.5
"""A settled scale takes as long to respond as allows this many time scales of misses."""
_OUTCOME_SPAN = 150
"""How long the outcomes are remembered, in time scales."""
BROKEN_MISSES = 1.4
"""A promise is broken from this multiple of the allowed misses: 93% where 95% is asked."""
_LONGEST_SCALE_SECONDS = 30 * 86_400.0
_TIME, _MISSED, _HELD_BACK, _ENDED_OUT = range(4)

_NOISE_SAMPLES = 64
_MOSTLY_NOISE = 0.6
"""Of the variance of the changes."""
_BACKING_OFF = 0.08
_PROBE_EVERY = 6
_PROBES_REMEMBERED = 24
_SQUARE, _PRODUCT, _PROBED = range(3)


class Promise(IntEnum):
    """How a row's `within_tolerance` stands."""

    KEPT = 0
    """It is kept, or the intervals are being shortened until it is."""
    LIMITED = 1
    """The shortest interval, a budget, failed fetches or a fixed interval do not allow it."""
    TOO_NOISY = 2
    """Samples leave the tolerance at once, so more of them would not help."""


def allowed_misses(goals: ToleranceGoals) -> Floats:
    """The share of the time that may be out of tolerance."""
    return np.maximum(1 - goals.within_tolerance, 1e-4)


def record(
    state: ToleranceState,
    goals: ToleranceGoals,
    view: ToleranceView,
    missed: Floats,
    is_steered: bool,
) -> None:
    """Add the gap that has just ended to the outcomes."""
    is_shortest = view.asked_seconds < 1.5 * goals.min_interval_seconds
    is_held_back = _is_late(goals, view) | is_shortest | (not is_steered)
    shares = np.array([np.ones_like(missed), missed, is_held_back, np.abs(view.change) > 1]).T
    # Where samples always come late, the span must still cover a good many of them.
    span = np.maximum(_OUTCOME_SPAN * view.scale_seconds, 6 * state.gaps_seconds[:, 1:].sum(1))
    step = -np.expm1(-view.gap_seconds / span)
    state.outcomes += step[:, None] * (shares - state.outcomes)


def probe(state: ToleranceState, goals: ToleranceGoals, view: ToleranceView) -> Bools:
    """Update the signs of noise. Returns the rows whose next sample is a probe."""
    noise, bound = state.noise, _noise_bound(goals)
    changes = np.minimum(np.maximum(state.changes[:, :2], -3), 3)
    noise[:, :_PROBED] += (changes[:, :1] * changes - noise[:, :_PROBED]) / _NOISE_SAMPLES
    is_suspect = (_share(state.outcomes, _ENDED_OUT) > bound) & (
        (_noise_share(noise) > _MOSTLY_NOISE) | (noise[:, _PROBED] > bound)
    )
    turn = state.samples % _PROBE_EVERY
    was_probe = is_suspect & (turn == 1) & (view.gap_seconds < 2 * goals.min_interval_seconds)
    # A probe stands for the gap before it, or lively hours with their many wakes would outweigh
    # the quiet ones.
    weight = np.minimum(state.gaps_seconds[:, 1] / view.scale_seconds, 4) * was_probe
    is_out = np.abs(view.change) > 1
    noise[:, _PROBED] += weight / _PROBES_REMEMBERED * (is_out - noise[:, _PROBED])
    noise[:, _PROBED] *= 1 - ~is_suspect / _NOISE_SAMPLES
    is_probe: Bools = is_suspect & (turn == 0)
    return is_probe


def steer(
    state: ToleranceState, goals: ToleranceGoals, view: ToleranceView, missed: Floats
) -> None:
    """Move the time scale towards the one at which the promise is just kept."""
    allowed = allowed_misses(goals)
    gap = np.minimum(view.gap_seconds / view.scale_seconds, LONGEST_GAP)
    gain = np.maximum(2 / (state.scale_steps + 4), np.minimum(allowed, 0.1) / _SETTLED_MISSES)
    # What a late sample missed says nothing against the interval that was asked for.
    step = gain * gap * (1 - missed / (_MARGIN * allowed)) * ~_is_late(goals, view)
    is_noisy = state.noise[:, _PROBED] > _noise_bound(goals)
    step = np.where(is_noisy, _BACKING_OFF * (_noise_share(state.noise) - _MOSTLY_NOISE), step)
    state.scale_steps += np.minimum(2 * gap, 1)
    scale = view.scale_seconds * (1 + np.maximum(step, 0)) / (1 - np.minimum(step, 0))
    longest = np.minimum(2 * goals.max_interval_seconds, _LONGEST_SCALE_SECONDS)
    state.scale_seconds = np.maximum(np.minimum(scale, longest), goals.min_interval_seconds / 2)


def estimated_within(outcomes: Floats) -> Floats:
    """The share of recent time that was within tolerance. It is 1 until the second sample."""
    return 1 - np.clip(_share(outcomes, _MISSED), 0, 1)


def promises(outcomes: Floats, noise: Floats, goals: ToleranceGoals) -> Ints:
    """The `Promise` of each row."""
    is_broken = _share(outcomes, _MISSED) > BROKEN_MISSES * allowed_misses(goals)
    is_limited = is_broken & (_share(outcomes, _HELD_BACK) > 0.25)
    is_noisy = noise[:, _PROBED] > _noise_bound(goals)
    return np.select([is_noisy, is_limited], [Promise.TOO_NOISY, Promise.LIMITED], Promise.KEPT)


def _share(outcomes: Floats, part: int) -> Floats:
    return outcomes[:, part] / np.maximum(outcomes[:, _TIME], 1e-12)


def _is_late(goals: ToleranceGoals, view: ToleranceView) -> Bools:
    return view.gap_seconds > 1.5 * view.asked_seconds + goals.min_interval_seconds


def _noise_share(noise: Floats) -> Floats:
    """Successive changes have a correlation of -1/2 in pure noise, and of 0 in a random walk."""
    share: Floats = -2 * noise[:, _PRODUCT] / (noise[:, _SQUARE] + 1e-6)
    return share


def _noise_bound(goals: ToleranceGoals) -> Floats:
    """The share of probes that miss from which a row is too noisy."""
    allowed = allowed_misses(goals)
    bound: Floats = np.minimum(3 * allowed, allowed + 0.1)
    return bound
