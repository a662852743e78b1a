"""An estimate of how many leaves of a bounded fleet a new sample would be sent to."""

from collections.abc import Iterable

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.daemon.cluster.link import Link
from edge_agent.daemon.topology import Topology


class Holders:
    """An estimate of the holders of each of the node's own items.

    It is exact for unbounded leaves, and for a bounded leaf that is alone behind one of the node's
    links with no unbounded node between. Of other leaves the node knows only their capacities.
    """

    def __init__(self, topology: Topology) -> None:
        fleet, self._own = topology.fleet, topology.item_of_row
        self._unbounded = fleet.unbounded_leaves(but=topology.node)
        all_bytes = sum(map(fleet.size_bytes, range(len(fleet.items))))
        self._shares: dict[int, float] = {}
        """By linked node: how many bounded leaves behind it hold an item, on average."""
        for leaf, is_leaf in enumerate(fleet.tree.is_leaf):
            if is_leaf and leaf != topology.node and (capacity := fleet.capacity(leaf)):
                share = min(capacity.samples / len(fleet.items), capacity.size_bytes / all_bytes, 1)
                hop = fleet.tree.next_hop(topology.node, leaf)
                self._shares[hop] = self._shares.get(hop, 0) + share

    def count(self, links: Iterable[Link]) -> Floats:
        """By row, given the links that are up."""
        holders = np.full(len(self._own), float(self._unbounded))
        for link in links:
            if not (share := self._shares.get(link.node)):
                continue
            if link.subscriptions.everything:
                holders += share
            else:
                rows = [
                    item - self._own.start for item in link.subscriptions.items if item in self._own
                ]
                holders[rows] += max(share, 1)
        return holders
