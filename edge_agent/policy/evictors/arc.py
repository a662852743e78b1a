"""ARC (Megiddo and Modha, FAST 2003)."""

from edge_agent.core.eviction.replacement import Capacity, Offer
from edge_agent.policy.evictors.segment import Segment
from edge_agent.policy.evictors.segmented import Segmented

_ROUNDING = 1e-9


class Arc(Segmented):
    """An evictor that splits the capacity between items read once and items read again."""

    def __init__(self, capacity: Capacity) -> None:
        super().__init__()
        self._capacity = capacity
        self._once, self._again = Segment(capacity), Segment(capacity)
        self._once_ghosts, self._again_ghosts = Segment(capacity), Segment(capacity)
        self._once_target = 0.0

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        if held:
            self._move(item, self._again)
        elif item in self._once_ghosts.sizes:
            step = self._step(item, self._once_ghosts, self._again_ghosts)
            self._once_target = min(self._once_target + step, 1)
        elif item in self._again_ghosts.sizes:
            step = self._step(item, self._again_ghosts, self._once_ghosts)
            self._once_target = max(self._once_target - step, 0)

    def insert(self, offer: Offer) -> None:
        segment = self._once
        for ghosts in (self._once_ghosts, self._again_ghosts):
            if offer.item in ghosts.sizes:
                ghosts.take(offer.item)
                segment = self._again
        self._place(offer, segment)
        left = 1 + _ROUNDING - self._once.share()
        self._once_ghosts.trim(left)
        self._again_ghosts.trim(1 + left - self._once_ghosts.share() - self._again.share())

    def remove(self, item: int) -> None:
        home = self._home.pop(item)
        (self._once_ghosts if home is self._once else self._again_ghosts).put(item, home.take(item))

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        margin = -_ROUNDING if offer.item in self._again_ghosts.sizes else _ROUNDING
        over = self._once.sizes and self._once.share() > self._once_target + margin
        return (self._once if over or not self._again.sizes else self._again).oldest()

    def _step(self, item: int, own: Segment, other: Segment) -> float:
        return self._capacity.share(own.sizes[item]) * max(len(other.sizes) / len(own.sizes), 1)
