"""W-TinyLFU (Einziger, Friedman and Manes, 2017), with exact counts in place of a sketch."""

from edge_agent.core.eviction.replacement import Capacity, Offer
from edge_agent.policy.evictors.segment import Segment
from edge_agent.policy.evictors.segmented import Segmented

_WINDOW_SHARE = 0.01
_PROTECTED_SHARE = 0.8
_MOST_READS = 15
_HALVING_READS_PER_RESIDENT = 10


class WTinyLfu(Segmented):
    """An evictor that keeps an item from its window only if it is read more than the next to go."""

    def __init__(self, capacity: Capacity) -> None:
        super().__init__()
        self._window, self._probation, self._protected = (Segment(capacity) for _ in range(3))
        self._reads: dict[int, int] = {}
        self._reads_since_halving = 0

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        self._count(item)
        if held:
            self._move(item, self._window if item in self._window.sizes else self._protected)
            while self._protected.share() > _PROTECTED_SHARE:
                self._move(self._protected.oldest(), self._probation)

    def insert(self, offer: Offer) -> None:
        self._place(offer, self._window)
        while len(self._window.sizes) > 1 and self._window.share() > _WINDOW_SHARE:
            self._move(self._window.oldest(), self._probation)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        main = self._probation if self._probation.sizes else self._protected
        # On a tie the window's item goes.
        rivals = [segment.oldest() for segment in (self._window, main) if segment.sizes]
        return min(rivals, key=lambda item: self._reads.get(item, 0))

    def _count(self, item: int) -> None:
        self._reads[item] = min(self._reads.get(item, 0) + 1, _MOST_READS)
        self._reads_since_halving += 1
        if self._reads_since_halving > _HALVING_READS_PER_RESIDENT * max(len(self._home), 10):
            self._reads = {key: reads // 2 for key, reads in self._reads.items() if reads > 1}
            self._reads_since_halving = 0
