"""A node's share of the fleet's energy, traffic and prices, for its metrics."""

import numpy as np

from edge_agent.core.cost import fetch_price
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.topology import Place
from edge_agent.fleet.fleet import BYTES_PER_MB


class Charges:
    """Summed over the nodes, they are the figures of a replay.

    With room for all, a fetch pays for its copies at once. In a bounded fleet nobody knows then
    who will get one, so each leaf pays for those that reach it.
    """

    def __init__(self, place: Place, metrics: Metrics) -> None:
        self._place, self._metrics = place, metrics
        self._is_bounded = place.fleet.is_bounded

    def fetch(self, row: int) -> None:
        """A request has gone to one of the node's own items."""
        items = self._place.own_items
        self._charge(items.energy_j[row], 0 if self._is_bounded else items.traffic_mb[row])

    def copy(self, item: int) -> None:
        """Another node has sent a sample."""
        fleet = self._place.fleet
        if self._is_bounded and fleet.tree.is_leaf[self._place.node]:
            self._charge(0, fleet.item_specs[item].size_mb)

    def _charge(self, energy_j: float, traffic_mb: float) -> None:
        cost = self._place.fleet.spec.cost
        weights = cost.energy_weight, cost.traffic_weight
        price = fetch_price(np.asarray(energy_j), np.asarray(traffic_mb), *weights)
        self._metrics.energy.inc(float(energy_j))
        self._metrics.traffic.inc(float(traffic_mb) * BYTES_PER_MB)
        self._metrics.prices.inc(float(price))
