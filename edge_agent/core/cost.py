"""The cost that every policy is judged by."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from edge_agent.core.arrays import Bools, Floats
from edge_agent.core.items import Items

_LOWEST_MISS_PRICE = 1e-9
_Amount = TypeVar("_Amount", float, Floats)


class Prices(NamedTuple):
    """The fleet's `[cost]` table, and what else decides the price of a fetch or a miss."""

    energy_weight: float
    traffic_weight: float
    delay_weight: float
    wait_age: float
    age_cap: int
    epoch_seconds: float
    leaves: int
    is_bounded: bool
    """Whether any node of the fleet has a capacity."""

    @property
    def copies_charged_at_fetch(self) -> int:
        """With room for all, a fetch pays at once for a copy to every other leaf."""
        return 0 if self.is_bounded else self.leaves - 1

    def charges_arrival(self, is_leaf: bool) -> bool:
        """In a bounded fleet nobody knows who will get a copy, so each is charged as it arrives."""
        return self.is_bounded and is_leaf

    def of_fetch(self, energy_j: _Amount, traffic_mb: _Amount) -> _Amount:
        """What this energy and this traffic add to the cost, in epochs of age."""
        price: _Amount = self.energy_weight * energy_j + self.traffic_weight * traffic_mb / 1000
        return price

    def of_miss(
        self,
        fetch_price: float | None,
        size_mb: float,
        delay_seconds: float,
        epochs_per_read: float,
    ) -> float:
        """What a miss added to the cost. `fetch_price` is None if a cache answered it.

        `epochs_per_read` is the node's epochs so far over its reads, the present ones included.
        """
        age = self.delay_weight * delay_seconds
        if fetch_price is None:
            return self.of_fetch(0.0, size_mb) + age * epochs_per_read + _LOWEST_MISS_PRICE
        return fetch_price + (age + self.wait_age) * epochs_per_read + _LOWEST_MISS_PRICE


def staleness(age_seconds: Floats, lifetime_seconds: Floats, not_fresh: Bools) -> Floats:
    """The share of its lifetime that each served sample had used up."""
    return np.where(not_fresh, 1, np.maximum(age_seconds, 0) / np.maximum(lifetime_seconds, 1e-30))


@dataclass(frozen=True)
class Figures:
    """The result of a run. Its `cost` is the mean age plus the fetches' prices per epoch."""

    requests: int
    epochs: int
    misses: int
    waited_share: float
    fetches: int
    mean_age: float
    energy_j: float
    traffic_mb: float
    cost: float
    hit_ratio: float = 0.0
    """The share of the reads that their own node's cache answered."""
    hits: dict[str, int] = field(default_factory=dict)
    """The reads that got a valid sample, by the tier that gave it."""
    evictions: int = 0
    freshness: float = 1.0
    """The mean of `1 - age / lifetime` over all reads; a stale or unavailable one counts 0."""
    mean_delay_seconds: float = 0.0


class Tally:
    """Running sums for each item, from which the figures follow."""

    def __init__(self, items: Items, prices: Prices | None = None) -> None:
        """Without `prices` the items are of unbounded fleets, and may be of several."""
        self._items = items
        self._bounded_prices = prices if prices and prices.is_bounded else None
        self.epochs = 0
        self._first_epoch = 0
        self.reads = np.zeros(len(items))
        self.age = np.zeros(len(items))
        self.misses = np.zeros(len(items))
        self.waits = np.zeros(len(items))
        self.fetches = np.zeros(len(items))
        self.answers = {tier: np.zeros(len(items)) for tier in ("neighbour", "parent", "upstream")}
        """Misses that another node's cache answered."""
        self.evictions = np.zeros(len(items))
        self.staleness = np.zeros(len(items))
        """The sum of `age / lifetime`, which is 1 for a stale or unavailable read."""
        self.delay_seconds = np.zeros(len(items))
        self.copies = np.zeros(len(items))
        """Samples that were charged as they arrived at a leaf."""

    def clear(self) -> None:
        """Count from now on only."""
        self._first_epoch = self.epochs
        sums = [value for value in vars(self).values() if isinstance(value, np.ndarray)]
        for array in (*sums, *self.answers.values()):
            array[:] = 0

    def traffic_mb(self) -> Floats:
        """What each item has been charged of it."""
        if self._bounded_prices:
            return self.copies * self._items.size_mb
        return self.fetches * self._items.traffic_mb

    def prices(self) -> Floats:
        """The price of each item's energy and traffic."""
        if prices := self._bounded_prices:
            return prices.of_fetch(self.fetches * self._items.energy_j, self.traffic_mb())
        return self.fetches * self._items.price

    def figures(self, rows: slice = slice(None)) -> Figures:
        """The figures of the fleet that holds these rows."""
        items, fetches = self._items, self.fetches[rows]
        requests = int(self.reads[rows].sum())
        mean_age = float(self.age[rows].sum()) / max(requests, 1)
        misses, waits = int(self.misses[rows].sum()), int(self.waits[rows].sum())
        traffic_mb, prices = float(self.traffic_mb()[rows].sum()), float(self.prices()[rows].sum())
        answers = {tier: int(counts[rows].sum()) for tier, counts in self.answers.items()}
        return Figures(
            requests=requests,
            epochs=self.epochs - self._first_epoch,
            misses=misses,
            waited_share=waits / max(requests, 1),
            fetches=int(fetches.sum()),
            mean_age=mean_age,
            energy_j=float((fetches * items.energy_j[rows]).sum()),
            traffic_mb=traffic_mb,
            cost=mean_age + prices / max(self.epochs - self._first_epoch, 1),
            hit_ratio=(requests - misses) / max(requests, 1),
            hits={"own": requests - misses, **answers, "sensor": waits},
            evictions=int(self.evictions[rows].sum()),
            freshness=1 - float(self.staleness[rows].sum()) / max(requests, 1),
            mean_delay_seconds=float(self.delay_seconds[rows].sum()) / max(requests, 1),
        )
