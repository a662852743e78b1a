"""The count of each epoch's reads, made as the daemons make it."""

from collections.abc import Sequence

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.refresh.demand import EpochReads
from edge_agent.fleet.fleet import Fleet


class ReadCounter:
    """A counter for fleets side by side, whose nodes and items are numbered consecutively."""

    def __init__(self, fleets: Sequence[Fleet]) -> None:
        nodes = [len(fleet.nodes) for fleet in fleets]
        self.first_nodes = np.cumsum([0, *nodes[:-1]])
        self._node_fleet = np.repeat(np.arange(len(fleets)), nodes)
        self._owner = np.concatenate(
            [f.items.node + first for f, first in zip(fleets, self.first_nodes, strict=True)]
        )
        self._shares = np.repeat(
            [fleet.spec.share_demand for fleet in fleets], [len(fleet.items) for fleet in fleets]
        )
        size = len(self._owner)
        self._on_the_way: tuple[Floats, Floats] = (np.zeros(size), np.zeros(size))

    def count(self, item: Ints, node: Ints, reads: Ints) -> EpochReads:
        """The next epoch's reads as each item's node sees them: other nodes' come an epoch late."""
        size, at_owner = len(self._owner), node == self._owner[item]
        own = np.bincount(item, reads * at_owner, size)
        by_node = np.bincount(node, reads, len(self._node_fleet))
        elsewhere = np.bincount(self._node_fleet, by_node)[self._node_fleet] - by_node
        shared, shared_total = self._on_the_way
        self._on_the_way = (
            np.bincount(item, reads * ~at_owner, size) * self._shares,
            elsewhere[self._owner] * self._shares,
        )
        return EpochReads(own.astype(float), shared, by_node[self._owner] + shared_total)
