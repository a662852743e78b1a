"""S3-FIFO (Yang and others, SOSP 2023)."""

from edge_agent.core.eviction.replacement import Capacity, Offer
from edge_agent.policy.evictors.segment import Segment
from edge_agent.policy.evictors.segmented import Segmented

_MAIN_SHARE = 0.9
_READS_TO_STAY = 2
_MOST_READS = 3


class S3Fifo(Segmented):
    """An evictor that tries new items in a small queue, and briefly remembers those it drops."""

    def __init__(self, capacity: Capacity) -> None:
        super().__init__()
        self._small, self._main, self._ghosts = (Segment(capacity) for _ in range(3))
        self._reads: dict[int, int] = {}
        self._has_evicted = False

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        if held and self._reads[item] < _MOST_READS:
            self._reads[item] += 1

    def insert(self, offer: Offer) -> None:
        self._reads[offer.item] = 0
        if offer.item in self._ghosts.sizes:
            self._ghosts.take(offer.item)
            self._place(offer, self._main)
        else:
            filling = not self._has_evicted and self._small.share() >= 1 - _MAIN_SHARE
            self._place(offer, self._main if filling else self._small)
        self._ghosts.trim(_MAIN_SHARE)

    def remove(self, item: int) -> None:
        self._has_evicted = True
        if item in self._small.sizes:
            self._ghosts.put(item, self._small.sizes[item])
        del self._reads[item]
        super().remove(item)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        if self._main.share() <= _MAIN_SHARE:
            while self._small.sizes:
                if self._reads[item := self._small.oldest()] < _READS_TO_STAY:
                    return item
                self._reads[item] = 0
                self._move(item, self._main)
        while self._reads[item := self._main.oldest()]:
            self._reads[item] -= 1
            self._main.sizes.move_to_end(item)
        return item
