"""What a learned refresh policy reads: one row of numbers for each item.

Demand is always set against the cost of refreshing the item, and enters as a
logarithm. A row then means the same in a fleet of any size and at any prices.
"""

from collections.abc import Iterator

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.refresh.demand import (
    INDEX_SMOOTHING,
    SLOW_SMOOTHING,
    STRAY_SMOOTHINGS,
    Patterns,
)
from edge_agent.core.refresh.view import View

FEATURE_VERSION = 1
"""Stored policies name the version that they read, so a released version never changes."""

_WINDOW_ENDS = np.array([1, 2, 3, 5, 8, 14, 30, 64])
_CROWD_WINDOWS = 3
_LONGEST_QUIET_EPOCHS = 500
FEATURE_COUNT = 21 + len(STRAY_SMOOTHINGS) + len(_WINDOW_ENDS) + _CROWD_WINDOWS


def refresh_cost(view: View) -> Floats:
    """What a refresh of each item costs, in its price and its slot. Always positive."""
    demand = view.demand
    rate = demand.rates.at(SLOW_SMOOTHING) + 1 / demand.epochs
    refresh_costs: Floats = view.paced_price + view.slot_price + 0.2 * rate * demand.read_weight()
    return refresh_costs


def waiting_over_refreshing(view: View, refresh_costs: Floats) -> Floats:
    """Under steady demand: the cost of fetching only on expiry, over that of timely refreshes."""
    items, rate = view.items, view.demand.rates.at(SLOW_SMOOTHING) + 1e-9
    per_read = view.demand.read_weight() / refresh_costs
    lifetime = np.minimum(items.lifetime_seconds / items.epoch_seconds, 1e9)
    # Names are used again, since the arrays alive here set a large node's peak of memory.
    cost = items.wait_age + rate * lifetime * np.minimum(lifetime / 2, items.age_cap)
    cost = rate / (1 + rate * lifetime) * (view.paced_price / refresh_costs + cost * per_read)
    rate *= per_read
    ratio: Floats = cost / _refreshing(rate, lifetime, items.age_cap)
    return ratio


def _refreshing(weight: Floats, lifetime: Floats, age_cap: Ints) -> Floats:
    """The cost of an epoch at the best interval, in multiples of the cost of a refresh."""
    interval = np.clip(np.sqrt(2 / weight), 1, lifetime + 1)
    cost: Floats = weight * np.minimum(interval + 1, 2 * age_cap) / 2 + 1 / interval
    return cost


def features(view: View) -> Floats:
    """The view as float32 `[items, FEATURE_COUNT]`, each value within a few units of zero."""
    table = np.empty((FEATURE_COUNT, len(view.items)), np.float32)
    for at, column in zip(range(FEATURE_COUNT), _columns(view), strict=True):
        table[at] = column
    return table.T


def is_in_demand(view: View) -> Bools:
    """Whether a learned policy may refresh each item: it is being read, and has a credit.

    Where fetches are free the cost is the same whether or not an unread item is refreshed, so no
    training can teach this. An item counts as unread once the features stop counting its silence.
    """
    was_read = view.demand.rates.at(SLOW_SMOOTHING) > 0
    return view.has_credit & was_read & (_patterns(view).quiet_epochs < _LONGEST_QUIET_EPOCHS)


def _columns(view: View) -> Iterator[Floats]:
    """One at a time, since a large node would otherwise need room for all of them twice."""
    refresh_costs = refresh_cost(view)
    age, cap = view.age.astype(np.float32), view.items.age_cap.astype(np.float32)
    per_read = (view.demand.read_weight() / refresh_costs).astype(np.float32)
    yield np.log1p(age) - 2
    yield 2 * age / cap - 1
    yield np.log(cap / 50)
    yield from _urgency(view, refresh_costs)
    yield from _averages(view, per_read, cap)
    yield from _timers(view, age * per_read)
    yield from _expiry(view, refresh_costs, per_read, cap)
    yield _log(view.failures + view.items.min_interval_seconds / view.items.epoch_seconds / 8, 1, 8)


def _urgency(view: View, refresh_costs: Floats) -> Iterator[Floats]:
    """The index rule's gain over the cost of a refresh, and how scarce the node's slots are."""
    index_ratio = view.gain() / refresh_costs
    yield _log(index_ratio, 0.01, 100)
    yield np.clip(index_ratio - 1, -1, 2)
    yield 2 * view.slot_price / refresh_costs
    yield _log(_per_slot(view, index_ratio > 1), 0.25, 16)


def _averages(view: View, per_read: Floats, cap: Floats) -> Iterator[Floats]:
    """How much the averages can be trusted, and how fast each says that age pays for a refresh."""
    items, demand, patterns = view.items, view.demand, _patterns(view)
    yield _log(demand.rates.at(SLOW_SMOOTHING), 0.001, 30) / 3
    yield 3 / np.sqrt(demand.epochs + 2)
    yield _log(patterns.quiet_epochs, 1, _LONGEST_QUIET_EPOCHS) / 2
    yield from _log(patterns.all_reads.values * demand.read_weight(), 0.05, 20)
    # What to expect of an item that nobody has read yet, judging by the node's others.
    node_rate = items.node_sum(demand.rates.at(SLOW_SMOOTHING)) + 1 / demand.epochs
    unread_rate = 1 / (demand.epochs + np.bincount(items.group)[items.group] / node_rate)
    floor = 0.05 / cap**2  # below it, age will never pay for a refresh
    for rate in (unread_rate, demand.rates.at(INDEX_SMOOTHING), *patterns.strays.values):
        yield (np.log(np.minimum(rate.astype(np.float32) * per_read, 50) + floor) + 5) / 3


def _timers(view: View, age_per_read: Floats) -> Iterator[Floats]:
    """The age that a refresh would take off timers' coming reads, and the crowd that wants one."""
    wants_slot = []
    for reads in _patterns(view).timed_reads(view.epoch, _WINDOW_ENDS):
        saved = reads * age_per_read
        wants_slot.append(saved > 0.6)
        yield _log(4 * saved, 1, 200)
    yield from (_log(_per_slot(view, soon), 1, 8) for soon in wants_slot[:_CROWD_WINDOWS])


def _expiry(view: View, refresh_costs: Floats, per_read: Floats, cap: Floats) -> Iterator[Floats]:
    """When it comes, how often, and the cost of the read that then waits."""
    items = view.items
    epochs_left, mortal = (
        view.seconds_left / items.epoch_seconds,
        np.isfinite(items.lifetime_seconds),
    )
    yield 2.0 * (epochs_left < 0)
    yield 2 / np.maximum(epochs_left + 1, 1)
    yield -_log(items.lifetime_seconds / items.epoch_seconds / 200, 0.002, 1) / 2
    yield mortal * _log(items.wait_age * per_read, 0.3, 300) / 2
    yield mortal * _log(items.wait_age / cap, 0.02, 4) / 2
    yield mortal * (_log(waiting_over_refreshing(view, refresh_costs), 0.05, 4) - 1.4)


def _patterns(view: View) -> Patterns:
    assert view.patterns is not None, "the planner keeps no patterns"
    return view.patterns


def _per_slot(view: View, wants_one: Bools) -> Floats:
    """How many of the node's items want each of its slots."""
    crowd: Floats = view.items.node_sum(wants_one) / np.maximum(view.items.slots, 1)
    return crowd


def _log(values: Floats | Ints, floor: float, ceiling: float) -> Floats:
    """A logarithm that flattens out below `floor` and stops at `ceiling`."""
    logs: Floats = np.log(np.minimum(values, ceiling).astype(np.float32) + np.float32(floor))
    return logs
