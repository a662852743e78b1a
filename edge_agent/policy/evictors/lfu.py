"""Least frequently used."""

from itertools import count

from edge_agent.core.eviction.keyed_heap import KeyedHeap
from edge_agent.core.eviction.replacement import Evictor, Offer


class Lfu(Evictor):
    """An evictor of the item read least often since it was admitted; on a tie, least recently."""

    def __init__(self) -> None:
        self._reads = KeyedHeap()
        self._ticks = count()

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        if held:
            self._reads.put(item, self._reads.rank(item) + 1, next(self._ticks))

    def insert(self, offer: Offer) -> None:
        self._reads.put(offer.item, 1, next(self._ticks))

    def remove(self, item: int) -> None:
        self._reads.discard(item)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        return self._reads.lowest()
