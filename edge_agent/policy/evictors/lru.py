"""Least recently used."""

from edge_agent.policy.evictors.fifo import Fifo


class Lru(Fifo):
    """An evictor of the item that was last read longest ago."""

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        if held:
            self._queue.move_to_end(item)
