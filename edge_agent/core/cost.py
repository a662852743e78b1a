"""The cost that every policy is judged by."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.items import Items

_LOWEST_MISS_PRICE = 1e-9


def fetch_price(
    energy_j: Floats, traffic_mb: Floats, energy_weight: float, traffic_weight: float
) -> Floats:
    """What one fetch adds to the cost, in epochs of age."""
    price: Floats = energy_weight * energy_j + traffic_weight * traffic_mb / 1000
    return price


class MissPrices(NamedTuple):
    """The fleet's `[cost]` table, as far as it prices a miss."""

    wait_age: float
    traffic_weight: float
    delay_weight: float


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


class Tally:
    """Running sums for each item, from which the figures follow."""

    def __init__(self, items: Items) -> None:
        self._items = items
        self.epochs = 0
        self.reads = np.zeros(len(items))
        self.age = np.zeros(len(items))
        self.misses = np.zeros(len(items))
        self.waits = np.zeros(len(items))
        self.fetches = np.zeros(len(items))

    def figures(self, rows: slice = slice(None)) -> Figures:
        """The figures of the fleet that holds these rows."""
        items, fetches = self._items, self.fetches[rows]
        requests = int(self.reads[rows].sum())
        mean_age = float(self.age[rows].sum()) / max(requests, 1)
        return Figures(
            requests=requests,
            epochs=self.epochs,
            misses=int(self.misses[rows].sum()),
            waited_share=float(self.waits[rows].sum()) / max(requests, 1),
            fetches=int(fetches.sum()),
            mean_age=mean_age,
            energy_j=float((fetches * items.energy_j[rows]).sum()),
            traffic_mb=float((fetches * items.traffic_mb[rows]).sum()),
            cost=mean_age + float((fetches * items.price[rows]).sum()) / max(self.epochs, 1),
        )
