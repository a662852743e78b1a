"""The cost that every policy is judged by."""

from dataclasses import dataclass

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.items import Items


def fetch_price(
    energy_j: Floats, traffic_mb: Floats, energy_weight: float, traffic_weight: float
) -> Floats:
    """What one fetch adds to the cost, in epochs of age."""
    price: Floats = energy_weight * energy_j + traffic_weight * traffic_mb / 1000
    return price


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
