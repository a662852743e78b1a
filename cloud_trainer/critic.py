"""What the central critic sees, and what it is asked to predict.

The critic values one item *after* a decision, in stakes of cost still to come; the fleet's value
is the sum over its items. Beside the actor's features it sees what no node can: the whole fleet's
recorded reads of the item in the coming epochs, and whether a fetch would fail.
"""

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.demand import INDEX_SMOOTHING, SLOW_SMOOTHING
from edge_agent.core.features import FEATURE_COUNT
from edge_agent.core.view import View

FORESIGHT_EPOCHS = np.array([1, 2, 3, 4, 6, 8, 12, 17, 24, 34, 48])
"""The ends of the windows in which the critic sees future reads."""
CRITIC_INPUTS = FEATURE_COUNT + 2 * len(FORESIGHT_EPOCHS) + 2
DISCOUNT = 0.95


def steady_value(view: View, stake: Floats) -> Floats:
    """What each age would cost beyond a new sample if demand stayed as it is, in stakes.

    Discounting is a chance in each epoch that the world ends. If all then came free, a refresh
    would be paid in full for part of its benefit, and the actor would refresh too seldom. So the
    world ends on this value instead, and the critic only has to learn the difference from it.
    """
    rate = (view.demand.weight(SLOW_SMOOTHING) + view.demand.weight(INDEX_SMOOTHING)) / (
        2 * stake
    ) + 1e-12
    lifetime = view.items.lifetime_seconds / view.items.epoch_seconds + 1
    span = np.minimum(np.sqrt(2 / rate), np.minimum(view.items.age_cap, lifetime))
    value: Floats = rate * (span**2 - np.maximum(span - view.age, 0) ** 2) / 2
    return value


def critic_inputs(
    features: Floats, age: Ints, steady: Floats, coming: Floats, down: Bools
) -> Floats:
    """Rows for the critic. `coming` is the cost of one epoch of age in each window, in stakes."""
    columns = [
        features,
        np.log1p(30 * coming),
        np.log1p(3 * coming * age[:, None].astype(np.float32)),
        steady[:, None],
        down[:, None],
    ]
    return np.concatenate(columns, axis=-1, dtype=np.float32)
