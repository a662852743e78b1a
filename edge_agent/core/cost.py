"""The cost that every policy is judged by."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Bools, Floats
from edge_agent.core.items import Items

_LOWEST_MISS_PRICE = 1e-9


def fetch_price(
    energy_j: Floats, traffic_mb: Floats, energy_weight: float, traffic_weight: float
) -> Floats:
    """What one fetch adds to the cost, in epochs of age."""
    price: Floats = energy_weight * energy_j + traffic_weight * traffic_mb / 1000
    return price


def staleness(age_seconds: Floats, lifetime_seconds: Floats, not_fresh: Bools) -> Floats:
    """The share of its lifetime that each served sample had used up."""
    return np.where(not_fresh, 1, np.maximum(age_seconds, 0) / np.maximum(lifetime_seconds, 1e-30))


class MissPrices(NamedTuple):
    """The fleet's `[cost]` table, as far as it prices a miss."""

    wait_age: float
    traffic_weight: float
    delay_weight: float
    epoch_seconds: float
    age_cap: int

    def of_age(self, epochs_per_read: float) -> tuple[float, float]:
        """An offer's `age_price` and `age_cap_seconds`, at the sensor's own node."""
        return epochs_per_read / self.epoch_seconds, self.age_cap * self.epoch_seconds


def miss_price(
    prices: MissPrices,
    fetch_price: float | None,
    size_mb: float,
    delay_seconds: float,
    epochs_per_read: float,
) -> float:
    """What a miss added to the cost. `fetch_price` is None if a cache answered it.

    `epochs_per_read` is the node's epochs so far over its reads so far, the present ones included.
    """
    age = prices.delay_weight * delay_seconds
    if fetch_price is None:
        return prices.traffic_weight * size_mb / 1000 + age * epochs_per_read + _LOWEST_MISS_PRICE
    return fetch_price + (age + prices.wait_age) * epochs_per_read + _LOWEST_MISS_PRICE


@dataclass(frozen=True)
class Figures:
    """How a policy did. `cost` is the mean age plus the fetches' prices per epoch."""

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


class Copies(NamedTuple):
    """Each item's samples sent to other leaves, where not every fetch goes to them all."""

    sent: Floats
    size_mb: Floats
    weights: tuple[float, float]
    """Of energy and of traffic."""


class Tally:
    """Running sums for each item, from which the figures follow."""

    def __init__(self, items: Items, copies: Copies | None = None) -> None:
        self._items = items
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
        self.copies = copies

    def clear(self) -> None:
        """Count from now on only."""
        self._first_epoch = self.epochs
        sums = [value for value in vars(self).values() if isinstance(value, np.ndarray)]
        for array in (*sums, *self.answers.values(), *([self.copies.sent] if self.copies else [])):
            array[:] = 0

    def figures(self, rows: slice = slice(None)) -> Figures:
        """The figures of the fleet that holds these rows."""
        items, fetches = self._items, self.fetches[rows]
        requests = int(self.reads[rows].sum())
        mean_age = float(self.age[rows].sum()) / max(requests, 1)
        misses, waits = int(self.misses[rows].sum()), int(self.waits[rows].sum())
        traffic_mb = float((fetches * items.traffic_mb[rows]).sum())
        prices = float((fetches * items.price[rows]).sum())
        if (copies := self.copies) is not None:
            energy_j = fetches * items.energy_j[rows]
            sent_mb = copies.sent[rows] * copies.size_mb[rows]
            traffic_mb = float(sent_mb.sum())
            prices = float(fetch_price(energy_j, sent_mb, *copies.weights).sum())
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
