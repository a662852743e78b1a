"""The samples to which the far side of a link subscribes."""

from collections import Counter

from edge_agent.daemon.cluster.codec import key_in
from edge_agent.daemon.samples import Sample
from edge_agent.daemon.topology import SourceKey, Topology
from edge_agent.v1.uplink_pb2 import Holdings


class Subscriptions:
    """The items that a link's far nodes hold or watch, or all if one of those is unbounded."""

    def __init__(self, topology: Topology, *, everything: bool) -> None:
        self._topology = topology
        self.everything = everything
        self.items: set[int] = set()
        self._keys: set[SourceKey] = set()
        """As they were sent: a reload may give a meaning to one that has none now."""
        self.asking = Counter[SourceKey]()
        """The sources for which it waits. Their next sample goes in the reply, and only there."""
        self.withheld: dict[SourceKey, list[Sample]] = {}

    def __contains__(self, item: int) -> bool:
        return self.everything or item in self.items

    def on_reload(self, topology: Topology) -> None:
        """Go on in a reloaded fleet."""
        self._topology = topology
        self.items = {item for item in map(topology.item_keyed, self._keys) if item is not None}

    def update(self, holdings: Holdings) -> set[int]:
        """Take in what the far side says of itself. Gives the items that it has let go."""
        dropped: set[int] = set()
        if holdings.whole:
            dropped = self.items
            self.everything, self.items, self._keys = holdings.everything, set(), set()
        keys: list[SourceKey] = [*holdings.dropped, *holdings.dropped_sources]
        for key in keys:
            self._keys.discard(key)
            if (item := self._topology.item_keyed(key)) is not None:
                self.items.discard(item)
                dropped.add(item)
        for key in map(key_in, holdings.held):
            self._keys.add(key)
            if (item := self._topology.item_keyed(key)) is not None:
                self.items.add(item)
        return dropped - self.items
