"""First in, first out."""

from collections import OrderedDict

from edge_agent.core.eviction.replacement import Evictor, Offer


class Fifo(Evictor):
    """An evictor of the item that was admitted first."""

    def __init__(self) -> None:
        self._queue: OrderedDict[int, None] = OrderedDict()

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        pass

    def insert(self, offer: Offer) -> None:
        self._queue[offer.item] = None

    def remove(self, item: int) -> None:
        del self._queue[item]

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        return next(iter(self._queue))
