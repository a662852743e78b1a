"""Whether a learning curve has stopped moving."""

import numpy as np

from cloud_trainer.papers.jobs import Curve

LEAST_POINTS = 12
DRIFT = 0.03


def has_settled(curve: Curve) -> bool:
    """The last quarter's mean is within 3% of the quarter's before, or two standard errors."""
    values = np.array([value for _, value in curve])
    if len(values) < LEAST_POINTS or not np.isfinite(values).all():
        return False
    quarter = len(values) // 4
    before, last = values[-2 * quarter : -quarter], values[-quarter:]
    # The calmer quarter's, so that a leap within one of them cannot pass for noise.
    error = np.sqrt(2 * min(before.var(ddof=1), last.var(ddof=1)) / quarter)
    return bool(abs(last.mean() - before.mean()) <= max(DRIFT * abs(last.mean()), 2 * error))
