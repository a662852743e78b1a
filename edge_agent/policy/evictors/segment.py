"""The queue that the segmented rules are made of."""

from collections import OrderedDict

from edge_agent.core.eviction.replacement import Capacity


class Segment:
    """A queue of items, oldest first, measured as a share of the cache's capacity."""

    def __init__(self, capacity: Capacity) -> None:
        self.sizes: OrderedDict[int, int] = OrderedDict()
        self._size_bytes = 0
        self._most_samples, self._most_bytes = capacity

    def share(self) -> float:
        """How much of the capacity these items take, by the limit that they strain most."""
        return max(len(self.sizes) / self._most_samples, self._size_bytes / self._most_bytes)

    def oldest(self) -> int:
        """The item at the front."""
        return next(iter(self.sizes))

    def put(self, item: int, size_bytes: int) -> None:
        """Add an item at the back, or change its size where it stands."""
        self._size_bytes += size_bytes - self.sizes.get(item, 0)
        self.sizes[item] = size_bytes

    def take(self, item: int) -> int:
        """Remove an item, and give its size."""
        size_bytes = self.sizes.pop(item)
        self._size_bytes -= size_bytes
        return size_bytes

    def trim(self, share: float) -> None:
        """Drop the oldest items until the rest fit a share."""
        while self.sizes and self.share() > share:
            self.take(self.oldest())
