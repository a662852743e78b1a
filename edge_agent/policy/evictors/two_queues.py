"""2Q (Johnson and Shasha, VLDB 1994)."""

from edge_agent.core.eviction.replacement import Capacity, Offer
from edge_agent.policy.evictors.segment import Segment
from edge_agent.policy.evictors.segmented import Segmented

_TRIAL_SHARE = 0.25
_GHOST_SHARE = 0.5


class TwoQueues(Segmented):
    """An evictor with a FIFO queue for new items, and an LRU queue for those that soon return."""

    def __init__(self, capacity: Capacity) -> None:
        super().__init__()
        self._trial, self._main, self._ghosts = (Segment(capacity) for _ in range(3))

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        if item in self._main.sizes:
            self._main.sizes.move_to_end(item)

    def insert(self, offer: Offer) -> None:
        if offer.item in self._ghosts.sizes:
            self._ghosts.take(offer.item)
            self._place(offer, self._main)
        else:
            self._place(offer, self._trial)
        self._ghosts.trim(_GHOST_SHARE)

    def remove(self, item: int) -> None:
        if item in self._trial.sizes:
            self._ghosts.put(item, self._trial.sizes[item])
        super().remove(item)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        from_trial = self._trial.share() > _TRIAL_SHARE or not self._main.sizes
        return (self._trial if from_trial else self._main).oldest()
