"""Each sensor's own curve over the last week, and what it says of the hours to come.

The curve joins the samples by straight lines. It is kept as 16-bit numbers that wrap around, so
only differences are read from it, and a level may drift without bound.
"""

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.tolerance.state import CELLS, CELLS_A_DAY, LAGS, ToleranceState

DAY_SECONDS = 86_400.0
_CELL_SECONDS = DAY_SECONDS / CELLS_A_DAY
_UNITS = 32
"""The curve's units in one tolerance."""
_AHEAD = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6])
"""How far ahead the curve is read, in time scales."""
_ACTIVITY_DAYS = 28
_ERROR_CELLS = np.array([8, 5 * CELLS_A_DAY], np.float32)
DAILY_FEATURE_COUNT = 5 * len(_AHEAD) + 9


def extend_curve(state: ToleranceState, change: Floats, gap_seconds: Floats) -> Floats:
    """Draw the curve up to a sample whose level is `state.level`. Returns the cells passed."""
    # Whole days of a long silence are left out, so that it does not erase what is known.
    cells = gap_seconds / _CELL_SECONDS
    cells = np.where(cells > 2 * CELLS_A_DAY, cells % CELLS_A_DAY, cells)
    began = state.curve_cells
    state.curve_cells = ended = began + cells
    first = began.astype(np.int64) + 1
    counts = ended.astype(np.int64) + 1 - first
    rows = np.repeat(np.arange(len(counts)), counts)
    if len(rows):
        cell = np.arange(len(rows)) + (first + counts - np.cumsum(counts))[rows]
        level = state.level[rows] - change[rows] * (ended[rows] - cell) / cells[rows]
        state.curve[rows, cell % CELLS] = _wrapped(level)
        moved = state.curve[rows, cell % CELLS] - state.curve[rows, (cell - 1) % CELLS]
        size = np.minimum(np.abs(moved / _UNITS), 3)
        of_day = (cell - 1) % CELLS_A_DAY
        known = state.daily_activity[rows, of_day]
        days = np.minimum((cell - 1) // CELLS_A_DAY + 1, _ACTIVITY_DAYS)
        state.daily_activity[rows, of_day] = known + (size - known) / days
    return cells


def rescale_curve(state: ToleranceState, rows: Ints, factor: Floats) -> None:
    """Count these rows' curves in a tolerance that is `factor` times smaller."""
    level = state.level[rows, None]
    offsets = (state.curve[rows] - _wrapped(level)) / _UNITS
    state.curve[rows] = _wrapped((level + offsets) * factor[:, None])
    state.daily_activity[rows] = np.minimum(state.daily_activity[rows] * factor[:, None], 3)


def read_curve(state: ToleranceState, change: Floats, cells: Floats) -> tuple[Floats, Floats]:
    """Score the past days against the latest change, and read what followed on each.

    Returns the features, and the change that the past days had foretold.
    """
    now = state.curve_cells[:, None]
    ahead = np.minimum(state.scale_seconds[:, None] / _CELL_SECONDS * _AHEAD, CELLS_A_DAY - 1)
    behind = np.minimum(cells, CELLS_A_DAY - 2)[:, None]
    levels = _past_levels(state, np.concatenate([now, now - behind, now + ahead], axis=1))
    known = (now - behind >= LAGS).astype(np.float32)
    then = levels[:, 0]
    came, went = then - levels[:, 1], (levels[:, 2:] - then[:, None]) * known[:, None]

    foretold = (_weights(state.lag_errors[:, 1], known) * came).sum(1)
    error = np.minimum(np.abs(came - change[:, None]), 4)
    # A day that is not known yet counts as no better than foretelling no change.
    error = np.where(known > 0, error, np.minimum(np.abs(change), 4)[:, None])
    step = np.minimum(cells.astype(np.float32)[:, None] / _ERROR_CELLS, 1)[:, :, None]
    state.lag_errors += step * (error[:, None] - state.lag_errors)

    even = known / np.maximum(known.sum(1), 1)[:, None]
    apart = np.abs(then)
    lately, for_long = state.lag_errors[:, 0], state.lag_errors[:, 1]
    best = _weights(for_long * np.sqrt(lately + 0.1), known)
    alike = _weights(np.sqrt((apart + 0.5) * (lately + 0.2)), known)
    size = np.abs(went)
    out = np.minimum(np.maximum(size - 0.5, 0), 1)
    columns = [
        2 * np.sqrt(np.einsum("rhl,rl->rh", out, even)),
        2 * np.sqrt(np.einsum("rhl,rl->rh", out, alike)),
        np.arcsinh(np.einsum("rhl,rl->rh", went, best)),
        np.arcsinh(np.einsum("rhl,rl->rh", size, best)),
        *_activity(state, ahead, behind),
        np.arcsinh(
            np.stack(
                [
                    foretold,
                    (even * then).sum(1),
                    (alike * apart).sum(1),
                    (best * lately).sum(1),
                    (best * for_long).sum(1),
                    (even * np.abs(came)).sum(1),
                    np.minimum(state.curve_cells / CELLS_A_DAY, _ACTIVITY_DAYS),
                ],
                axis=1,
                dtype=np.float32,
            )
        ),
    ]
    return np.concatenate(columns, axis=1, dtype=np.float32), foretold


def _wrapped(level: Floats) -> Ints:
    return np.rint(level * _UNITS).astype(np.int64).astype(np.int16)


def _past_levels(state: ToleranceState, cells: Floats) -> Floats:
    """The levels `[rows, times, lags]` at each lag before `cells`, less the level now."""
    whole = np.floor(cells)
    part = (cells - whole).astype(np.float32)[:, :, None]
    # Two turns of the ring side by side, so that an index needs no remainder.
    offsets = state.curve - _wrapped(state.level)[:, None]
    ring = np.concatenate([offsets, offsets], axis=1).ravel()
    starts = np.arange(CELLS, len(ring), 2 * CELLS)[:, None]
    at = (whole.astype(np.int64) % CELLS + starts)[:, :, None] - LAGS
    before = ring.take(at).astype(np.float32)
    levels: Floats = (before + part * (ring[1:].take(at) - before)) / _UNITS
    return levels


def _weights(errors: Floats, known: Floats) -> Floats:
    """Shares for the known lags, the most for those with the least error."""
    weights = known / np.square(np.square(errors + 0.05))
    shares: Floats = weights / (weights.sum(1)[:, None] + 1e-12)
    return shares


def _activity(state: ToleranceState, ahead: Floats, behind: Floats) -> tuple[Floats, Floats]:
    """How far the level usually travels from now to each time ahead, in the last gap and a day."""
    activity = state.daily_activity.astype(np.float32)
    sums = np.cumsum(activity, axis=1)
    now = state.curve_cells[:, None]
    days, cell = np.divmod(np.concatenate([now, now - behind, now + ahead], axis=1), CELLS_A_DAY)
    whole = np.minimum(cell.astype(np.int64), CELLS_A_DAY - 1)
    at = whole + np.arange(0, activity.size, CELLS_A_DAY)[:, None]
    travelled = days * sums[:, -1:] + sums.take(at) - (whole + 1 - cell) * activity.take(at)
    mean = sums[:, -1:] * (state.scale_seconds[:, None] / DAY_SECONDS)
    return np.log(np.abs(travelled[:, 1:] - travelled[:, :1]) + 0.1), np.log(mean + 0.1)
