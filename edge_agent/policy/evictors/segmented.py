"""The base of the rules that keep their items in several queues."""

from edge_agent.core.eviction.replacement import Evictor, Offer
from edge_agent.policy.evictors.segment import Segment


class Segmented(Evictor):
    """An evictor that records which segment each item is in."""

    def __init__(self) -> None:
        self._home: dict[int, Segment] = {}

    def renew(self, offer: Offer) -> None:
        self._home[offer.item].put(offer.item, offer.size_bytes)

    def remove(self, item: int) -> None:
        self._home.pop(item).take(item)

    def _place(self, offer: Offer, segment: Segment) -> None:
        self._home[offer.item] = segment
        segment.put(offer.item, offer.size_bytes)

    def _move(self, item: int, segment: Segment) -> None:
        """To the back of a segment, which may be its own."""
        segment.put(item, self._home[item].take(item))
        self._home[item] = segment
