"""Least fresh first."""

from edge_agent.core.eviction.keyed_heap import KeyedHeap
from edge_agent.core.eviction.replacement import Evictor, Offer


class LeastFresh(Evictor):
    """An evictor of the sample that expires soonest; on a tie, or without lifetimes, the oldest."""

    def __init__(self) -> None:
        self._expiries = KeyedHeap()

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        pass

    def insert(self, offer: Offer) -> None:
        self._expiries.put(offer.item, offer.expires_at, offer.taken_at)

    def renew(self, offer: Offer) -> None:
        self.insert(offer)

    def remove(self, item: int) -> None:
        self._expiries.discard(item)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        return self._expiries.lowest()
