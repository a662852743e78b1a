"""A heap whose items can be moved and taken out."""

from heapq import heapify, heappop, heappush


class KeyedHeap:
    """A min-heap of items. A tie goes by the second rank, then by the item's number."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[float, float, int]] = {}
        self._heap: list[tuple[float, float, int]] = []

    def __len__(self) -> int:
        return len(self._entries)

    def put(self, item: int, rank: float, second_rank: float = 0) -> None:
        """Add an item, or move it."""
        entry = self._entries[item] = (rank, second_rank, item)
        heappush(self._heap, entry)
        # Outdated entries are left in the heap until they are the greater part of it.
        if len(self._heap) > 2 * len(self._entries) + 64:
            self._heap = list(self._entries.values())
            heapify(self._heap)

    def discard(self, item: int) -> None:
        """Take an item out, if it is in."""
        self._entries.pop(item, None)

    def rank(self, item: int) -> float:
        """The rank that an item was given."""
        return self._entries[item][0]

    def lowest(self) -> int:
        """The item with the lowest rank. There must be one."""
        heap = self._heap
        while self._entries.get(heap[0][2]) is not heap[0]:
            heappop(heap)
        return heap[0][2]
