"""SIEVE (Zhang and others, NSDI 2024)."""

from collections import OrderedDict

from edge_agent.core.eviction.replacement import Evictor, Offer


class Sieve(Evictor):
    """An evictor that scans from old items to new, for the first not read since its last pass."""

    def __init__(self) -> None:
        # The one queue, cut in two at the hand.
        self._behind: OrderedDict[int, None] = OrderedDict()
        self._ahead: OrderedDict[int, None] = OrderedDict()
        self._visited: set[int] = set()

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        if held:
            self._visited.add(item)

    def insert(self, offer: Offer) -> None:
        self._ahead[offer.item] = None

    def remove(self, item: int) -> None:
        del (self._ahead if item in self._ahead else self._behind)[item]
        self._visited.discard(item)
        self._wrap()

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        while (item := next(iter(self._ahead))) in self._visited:
            self._visited.remove(item)
            self._behind[item] = self._ahead.pop(item)
            self._wrap()
        return item

    def _wrap(self) -> None:
        if not self._ahead:
            self._ahead, self._behind = self._behind, self._ahead
