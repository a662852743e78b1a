"""Refreshes that reads have earned, in a fleet whose file has no `[cost]` table.

Its owner has not chosen to trade energy for age, so a policy that weighs the two may refresh an
item only as often as it is read.
"""

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.items import Items
from edge_agent.core.refresh.demand import SLOW_SMOOTHING, Demand, EpochReads

MOST_CREDITS = 3


class Credits:
    """Each item's saved refreshes. A read earns one, up to `MOST_CREDITS`."""

    def __init__(self, items: Items) -> None:
        self._items = items
        self.saved = np.zeros(len(items), np.float32)
        self._is_needed = bool(items.needs_credit.any())
        self._is_exempt = ~items.needs_credit

    def earn(self, reads: EpochReads) -> None:
        """Take in one epoch's reads."""
        if self._is_needed:
            np.minimum(self.saved + reads.own + reads.shared, MOST_CREDITS, out=self.saved)

    def spend(self, rows: Ints) -> None:
        """These items are being refreshed."""
        if self._is_needed:
            self.saved[rows] = np.maximum(self.saved[rows] - 1, 0)

    def allow(self) -> Bools:
        """Whether each item has earned a refresh, or need not."""
        return (self.saved >= 1) | self._is_exempt if self._is_needed else self._is_exempt

    def prices(self, price: Floats, demand: Demand) -> Floats:
        """Each item's price, raised until a refresh must save half the age of one read to pay.

        At a lower price a learned policy would spend a credit as soon as it had it, and have none
        left just before the next read.
        """
        items = self._items
        if not self._is_needed:
            return price
        epochs_between_reads = 1 / np.maximum(demand.rates.at(SLOW_SMOOTHING), 1 / items.age_cap)
        least = items.needs_credit * demand.read_weight() * epochs_between_reads / 2
        raised: Floats = np.maximum(price, least)
        return raised
