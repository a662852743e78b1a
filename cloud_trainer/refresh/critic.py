"""The inputs of the central critic, and the parts of its value that need no network.

The critic values one item *after* a decision, by the cost still to come; the fleet's value is the
sum over its items. Values are relative: they are divided by the cost of refreshing the item.
Beside the actor's features the critic sees what no node can: the whole fleet's recorded reads of
the item in the coming epochs, and whether a fetch would fail.
"""

import numpy as np

from cloud_trainer.settings import SacSettings
from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.refresh.demand import INDEX_SMOOTHING, SLOW_SMOOTHING
from edge_agent.core.refresh.features import FEATURE_COUNT, waiting_over_refreshing
from edge_agent.core.refresh.view import View


def critic_width(settings: SacSettings) -> int:
    """The length of a row of `critic_inputs`."""
    return FEATURE_COUNT + 2 * len(settings.foresight_epochs) + 2


def steady_demand(view: View, refresh_cost: Floats) -> tuple[Floats, Floats]:
    """If demand stayed as it is: the relative cost of each age beyond a new sample's, and how
    far Whittle's index applies. It knows nothing of expiry, nor of fetching on demand.

    Discounting is a chance in each epoch that the world ends. If all then came free, a refresh
    would be paid in full for part of its benefit, and the actor would refresh too seldom. So the
    world ends on this value instead, and the critic only has to learn the difference from it.
    """
    items, demand = view.items, view.demand
    rate = (demand.weight(SLOW_SMOOTHING) + demand.weight(INDEX_SMOOTHING)) / (
        2 * refresh_cost
    ) + 1e-12
    lifetime = items.lifetime_seconds / items.epoch_seconds + 1
    interval = np.minimum(np.sqrt(2 / rate), items.age_cap)
    span = np.minimum(interval, lifetime)
    value = rate * (span**2 - np.maximum(span - view.age, 0) ** 2) / 2
    refreshing = np.ones(len(items))
    if (mortal := np.isfinite(lifetime)).any():
        refreshing[mortal] = np.clip(2 * waiting_over_refreshing(view, refresh_cost) - 1.4, 0, 1)[
            mortal
        ]
    return value * refreshing, np.clip(lifetime / interval - 1, 0, 1) * refreshing


def foreseen_index(age: Ints, coming: Floats, index_ratio: Floats, window_ends: Ints) -> Floats:
    """Whittle's relative index, at the rate of reads that the recorded future really holds.

    Putting a refresh off by one epoch changes the cost very little where refreshes are rare, less
    than any learned critic can resolve. The index is what putting it off for long would cost, and
    has its zero in the same place under steady demand. Added to the gain, it widens the gap.
    """
    widths = np.diff(window_ends, prepend=0)
    nearness = np.exp((widths / 2 - window_ends) / (age[:, None] / 2 + 1))
    rate = (coming * nearness).sum(axis=1) / (widths * nearness).sum(axis=1)
    # Far past the threshold only the sign matters, and the index would drown the critic.
    index: Floats = (rate * age * (age + 1) / 2 - 1) / np.maximum(index_ratio, 1)
    return index


def critic_inputs(
    features: Floats, age: Ints, steady: Floats, coming: Floats, down: Bools
) -> Floats:
    """Rows for the critic. `coming` is the relative cost of one epoch of age in each window."""
    columns = [
        features,
        np.log1p(30 * coming),
        np.log1p(3 * coming * age[:, None].astype(np.float32)),
        steady[:, None],
        down[:, None],
    ]
    return np.concatenate(columns, axis=-1, dtype=np.float32)
