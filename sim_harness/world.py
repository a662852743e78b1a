"""The core, with sensors that answer at once and uplinks that lose nothing."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints, Seconds
from edge_agent.core.cost import Figures, Tally
from edge_agent.core.demand import EpochReads
from edge_agent.core.items import side_by_side
from edge_agent.core.planner import Planner
from edge_agent.core.view import RefreshPolicy, View
from sim_harness.workload import Workload

_BLOCK_EPOCHS = 128


class _Rows(NamedTuple):
    """Requests of all the fleets, in the world's own numbering."""

    item: Ints
    node: Ints
    time: Floats
    reads: Ints
    lifetime_seconds: Floats


class World:
    """Runs workloads of equal length side by side, so that one array operation serves them all.

    Iterate over `views`, and answer each view with `refresh`.
    """

    def __init__(self, workloads: Sequence[Workload], policy: RefreshPolicy) -> None:
        self._workloads = workloads
        fleets = [workload.fleet for workload in workloads]
        self.items = side_by_side([fleet.items for fleet in fleets])
        self.epochs = workloads[0].epochs
        self.tally = Tally(self.items)
        self.planner = Planner(
            self.items, 0.0, smoothing=policy.smoothing, patterns=policy.reads_patterns
        )
        self.planner.sampled(np.arange(len(self.items)), -1, 0.0)
        self.fetched: list[tuple[int, int]] = []
        """This epoch's fetches on demand: the read's position in the epoch, and the item."""

        edges = np.cumsum([0, *(len(fleet.items) for fleet in fleets)]).tolist()
        self.fleet_rows = [slice(*span) for span in pairwise(edges)]
        nodes = [len(fleet.nodes) for fleet in fleets]
        self._first_nodes = np.cumsum([0, *nodes[:-1]])
        self._node_fleet = np.repeat(np.arange(len(fleets)), nodes)
        self._owner = np.concatenate(
            [f.items.node + first for f, first in zip(fleets, self._first_nodes, strict=True)]
        )
        self._shares = np.repeat([fleet.spec.share_demand for fleet in fleets], np.diff(edges))
        self._ttl_seconds = np.broadcast_to(policy.ttl_seconds, len(self.items))
        self._on_the_way: tuple[Floats, Floats] = (np.zeros(edges[-1]), np.zeros(edges[-1]))
        self.down: Bools = np.zeros(edges[-1], bool)
        """Which items fail in this epoch."""

    def views(self) -> Iterator[View]:
        """Serve each epoch's reads, and give what the nodes then know."""
        for epoch, rows, down in self._epochs():
            self.down = down
            self._serve(epoch, rows)
            self.tally.epochs += 1
            yield self.planner.observe(epoch, self.end_of(epoch), self._count(rows))

    def end_of(self, epoch: int) -> float:
        """The time at which an epoch's refreshes are ordered."""
        return (epoch + 1) * self.items.epoch_seconds

    def refresh(self, epoch: int, scores: Floats) -> Ints:
        """Make the refreshes that the scores call for, and give their rows."""
        now = self.end_of(epoch)
        rows = self.planner.order(epoch, now, scores)
        self._fetch(rows, epoch, np.full(len(rows), now))
        return rows

    def figures(self) -> list[Figures]:
        """Each workload's figures so far."""
        return [self.tally.figures(rows) for rows in self.fleet_rows]

    def _fetch(self, items: Ints, epoch: int, now: Floats) -> None:
        self.tally.fetches[items] += 1
        failed = self.down[items]
        self.planner.sampled(items[~failed], epoch, now[~failed])
        if failed.any():
            self.planner.gate.fail(items[failed], now[failed])

    def _serve(self, epoch: int, rows: _Rows) -> None:
        """Answer reads in rounds. In each, an item's first read that may fetch does so."""
        planner, size = self.planner, len(self.items)
        lifetime = np.minimum(rows.lifetime_seconds, self._ttl_seconds[rows.item])
        self.tally.reads += np.bincount(rows.item, rows.reads, size)
        self.fetched = []
        pending = np.arange(len(rows.item))
        while len(pending):
            item, time = rows.item[pending], rows.time[pending]
            expired = time - planner.sampled_at[item] > lifetime[pending]
            if not expired.any():
                self._charge(epoch, item, rows.reads[pending], expired)
                return
            asking = pending[expired & planner.gate.is_open(item, time)]
            asked, firsts = np.unique(rows.item[asking], return_index=True)
            askers = asking[firsts]
            turn = np.full(size, len(rows.item))
            turn[asked] = askers
            before = pending < turn[item]
            self._charge(epoch, item[before], rows.reads[pending[before]], expired[before])
            self._wait(epoch, asked, rows.time[askers], rows.reads[askers])
            positions = (np.cumsum(rows.reads) - rows.reads)[askers]
            self.fetched += zip(positions.tolist(), asked.tolist(), strict=True)
            pending = pending[pending > turn[item]]

    def _wait(self, epoch: int, items: Ints, now: Seconds, count: Ints) -> None:
        """Fetch for these reads. Of several in a row only the first waits."""
        self.planner.gate.begin(items, now)
        self._fetch(items, epoch, np.asarray(now))
        failed = self.down[items]
        self._charge(epoch, items[failed], count[failed], failed[failed])
        served = items[~failed]
        self.tally.age[served] += self.items.wait_age[served]
        self.tally.misses[served] += 1
        self.tally.waits[served] += 1

    def _charge(self, epoch: int, items: Ints, count: Ints, stale: Bools) -> None:
        """Count reads that are answered with the sample in the cache."""
        age = np.minimum(epoch - self.planner.sampled_epoch[items], self.items.age_cap[items])
        self.tally.age += np.bincount(items, age * count, len(self.items))
        if stale.any():
            self.tally.misses += np.bincount(items, stale * count, len(self.items))

    def _count(self, rows: _Rows) -> EpochReads:
        """This epoch's reads as each item's node sees them: other nodes' come an epoch late."""
        size, at_owner = len(self.items), rows.node == self._owner[rows.item]
        own = np.bincount(rows.item, rows.reads * at_owner, size)
        by_node = np.bincount(rows.node, rows.reads, len(self._node_fleet))
        elsewhere = np.bincount(self._node_fleet, by_node)[self._node_fleet] - by_node
        shared, shared_total = self._on_the_way
        self._on_the_way = (
            np.bincount(rows.item, rows.reads * ~at_owner, size) * self._shares,
            elsewhere[self._owner] * self._shares,
        )
        return EpochReads(own.astype(float), shared, by_node[self._owner] + shared_total)

    def _epochs(self) -> Iterator[tuple[int, _Rows, Bools]]:
        """Each epoch's rows and outages, merged a block at a time to bound the memory."""
        for start in range(0, self.epochs, _BLOCK_EPOCHS):
            stop = min(start + _BLOCK_EPOCHS, self.epochs)
            down = np.zeros((stop - start, len(self.items)), bool)
            parts = []
            for workload, rows, first_node in zip(
                self._workloads, self.fleet_rows, self._first_nodes, strict=True
            ):
                fleet, part = workload.fleet, workload.requests.during(start, stop)
                item = fleet.sensor_item[part.sensor] + rows.start
                lifetime = fleet.sensor_lifetime_seconds[part.sensor]
                node, count = part.node + first_node, part.count.astype(np.int64)
                parts.append((part.epoch, item, node, part.time, count, lifetime))
                if workload.down is not None:
                    down[:, rows] = workload.down[start:stop]
            epochs, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
            order = np.argsort(epochs, kind="stable")
            columns = [column[order] for column in columns]
            edges = np.searchsorted(epochs[order], np.arange(start, stop + 1)).tolist()
            for epoch, (first, last) in enumerate(pairwise(edges), start):
                yield epoch, _Rows(*(column[first:last] for column in columns)), down[epoch - start]
