"""What a learned refresh policy reads: one row of numbers for each item.

Demand is always set against the item's *stake*, the price of refreshing it, and enters as a
logarithm. A row then means the same in a fleet of any size and at any prices.
"""

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.demand import INDEX_SMOOTHING, SLOW_SMOOTHING, STRAY_SMOOTHINGS
from edge_agent.core.view import View

FEATURE_VERSION = 1
"""Stored policies name the version that they read, so a released version never changes."""

_WINDOW_ENDS = np.array([1, 2, 3, 5, 8, 14, 30, 64])
_CROWD_WINDOWS = 3
FEATURE_COUNT = 21 + len(STRAY_SMOOTHINGS) + len(_WINDOW_ENDS) + _CROWD_WINDOWS


def stake(view: View) -> Floats:
    """What a refresh of each item costs, in its price and its slot. Always positive."""
    demand = view.demand
    rate = demand.rates.at(SLOW_SMOOTHING) + 1 / demand.epochs
    stakes: Floats = view.price + view.slot_price + 0.2 * rate * demand.read_weight()
    return stakes


def waiting_over_refreshing(view: View, stakes: Floats) -> Floats:
    """Under steady demand: the cost of fetching only on expiry, over that of timely refreshes."""
    items, rate = view.items, view.demand.rates.at(SLOW_SMOOTHING) + 1e-9
    per_read = view.demand.read_weight() / stakes
    lifetime = np.minimum(items.lifetime_seconds / items.epoch_seconds, 1e9)
    interval = np.clip(np.sqrt(2 / (rate * per_read)), 1, lifetime + 1)
    refreshing = 1 / interval + rate * per_read * np.minimum(interval + 1, 2 * items.age_cap) / 2
    hits = rate * lifetime
    ages = items.wait_age + hits * np.minimum(lifetime / 2, items.age_cap)
    ratio: Floats = rate / (1 + hits) * (view.price / stakes + ages * per_read) / refreshing
    return ratio


def features(view: View) -> Floats:
    """The view as float32 `[items, FEATURE_COUNT]`, each value within a few units of zero."""
    items, demand, patterns = view.items, view.demand, view.patterns
    assert patterns is not None, "the planner keeps no patterns"
    stakes = stake(view)
    age, cap = view.age.astype(np.float32), items.age_cap.astype(np.float32)
    slots = np.maximum(items.slots, 1)
    per_read = (demand.read_weight() / stakes).astype(np.float32)
    # What to expect of an item that nobody has read yet, judging by the node's others.
    node_rate = items.node_sum(demand.rates.at(SLOW_SMOOTHING)) + 1 / demand.epochs
    unread_rate = 1 / (demand.epochs + np.bincount(items.group)[items.group] / node_rate)
    rates = np.vstack([unread_rate, demand.rates.at(INDEX_SMOOTHING), patterns.strays.values])
    stakes_per_age = np.minimum(rates.astype(np.float32) * per_read, 50)
    urge = view.gain() / stakes
    saved = patterns.timed_reads(view.epoch, _WINDOW_ENDS) * (age * per_read)
    epochs_left = view.seconds_left / items.epoch_seconds
    mortal = np.isfinite(items.lifetime_seconds)
    activity = patterns.all_reads.values * demand.read_weight()
    columns = [
        np.log1p(age) - 2,
        2 * age / cap - 1,
        np.log(cap / 50),
        _log(urge, 0.01, 100),
        np.clip(urge - 1, -1, 2),
        2 * view.slot_price / stakes,
        _log(items.node_sum(urge > 1) / slots, 0.25, 16),
        # How much the averages can be trusted.
        _log(demand.rates.at(SLOW_SMOOTHING), 0.001, 30) / 3,
        3 / np.sqrt(demand.epochs + 2),
        _log(patterns.quiet_epochs, 1, 500) / 2,
        *_log(activity, 0.05, 20),
        # How fast age eats a stake, by each average. Below the floor it never will.
        *((np.log(stakes_per_age + 0.05 / cap**2) + 5) / 3),
        # The age that a refresh would take off the timers' coming reads, and how many of the
        # node's items want the next few slots for theirs.
        *_log(4 * saved, 1, 200),
        *(_log(items.node_sum(soon > 0.6) / slots, 1, 8) for soon in saved[:_CROWD_WINDOWS]),
        # What expiry would bring: when, how often, and the cost of the read that waits.
        2.0 * (epochs_left < 0),
        2 / np.maximum(epochs_left + 1, 1),
        -_log(items.lifetime_seconds / items.epoch_seconds / 200, 0.002, 1) / 2,
        mortal * _log(items.wait_age * per_read, 0.3, 300) / 2,
        mortal * _log(items.wait_age / cap, 0.02, 4) / 2,
        mortal * (_log(waiting_over_refreshing(view, stakes), 0.05, 4) - 1.4),
        _log(view.failures + items.min_interval_seconds / items.epoch_seconds / 8, 1, 8),
    ]
    return np.array(columns, np.float32).T


def _log(values: Floats | Ints, floor: float, ceiling: float) -> Floats:
    """A logarithm that flattens out below `floor` and stops at `ceiling`."""
    logs: Floats = np.log(np.minimum(values, ceiling).astype(np.float32) + np.float32(floor))
    return logs
