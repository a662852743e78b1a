"""A test of whether a learning curve has stopped moving."""

import numpy as np

from cloud_trainer.papers.jobs import Curve

LEAST_POINTS = 12
DRIFT, MOST_NOISE = 0.05, 0.1


def has_settled(curve: Curve) -> bool:
    """The last two quarters' means differ by 5% at most, or by two standard errors up to 10%."""
    values = np.array([value for _, value in curve])
    if len(values) < LEAST_POINTS or not np.isfinite(values).all():
        return False
    quarter = len(values) // 4
    before, last = values[-2 * quarter : -quarter], values[-quarter:]
    # The calmer quarter's, so that a leap within one of them cannot pass for noise.
    error = np.sqrt(2 * min(before.var(ddof=1), last.var(ddof=1)) / quarter)
    level = abs(last.mean())
    allowed = np.clip(2 * error, DRIFT * level, MOST_NOISE * level)
    return bool(abs(last.mean() - before.mean()) <= allowed)
