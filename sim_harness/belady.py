"""Belady's rule, which reads the future from the log."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from math import inf

import numpy as np

from edge_agent.core.eviction.keyed_heap import KeyedHeap
from edge_agent.core.eviction.replacement import Capacity, Evictor, Offer, ReplacementPolicy
from edge_agent.policy.loading import BELADY
from sim_harness.workload import Workload


class Belady(ReplacementPolicy):
    """A policy that admits every item, and evicts the one whose next read is farthest off."""

    name = BELADY

    def __init__(self, future: tuple[Workload, Callable[[], int]] | None = None) -> None:
        """A replay gives the `future`: its workload, and a way to ask which row is being served."""
        self._future = future

    def start(self, node: int, capacity: Capacity, earlier: Evictor | None = None) -> Evictor:
        assert self._future is not None, "only a replay knows the future"
        workload, row = self._future
        return _Farthest(_rows_through(workload, node), row)


def _rows_through(workload: Workload, node: int) -> dict[int, list[int]]:
    """For each item, the rows whose way to its sensor leads through a node."""
    fleet, requests = workload.fleet, workload.requests
    items, nodes = fleet.sensor_item[requests.sensor], len(fleet.nodes)
    ends = requests.node.astype(np.int64) * nodes + fleet.items.node[items]
    ways, way_of_row = np.unique(ends, return_inverse=True)
    passes = np.array([node in fleet.tree.way(*divmod(way, nodes)) for way in ways.tolist()], bool)
    rows = np.flatnonzero(passes[way_of_row])
    by_item = defaultdict(list)
    for row, item in zip(rows.tolist(), items[rows].tolist(), strict=True):
        by_item[item].append(row)
    return by_item


class _Farthest(Evictor):
    def __init__(self, rows: dict[int, list[int]], row: Callable[[], int]) -> None:
        self._rows, self._row = rows, row
        self._soonest, self._farthest = KeyedHeap(), KeyedHeap()

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        # Ranks are brought up to date by the row, since a read may be answered before it gets here.
        pass

    def insert(self, offer: Offer) -> None:
        self._look_ahead(offer.item)

    def remove(self, item: int) -> None:
        self._soonest.discard(item)
        self._farthest.discard(item)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        while self._soonest.rank(item := self._soonest.lowest()) <= self._row():
            self._look_ahead(item)
        return self._farthest.lowest()

    def _look_ahead(self, item: int) -> None:
        rows = self._rows.get(item, [])
        later = bisect_right(rows, self._row())
        next_row = rows[later] if later < len(rows) else inf
        self._soonest.put(item, next_row)
        self._farthest.put(item, -next_row)
