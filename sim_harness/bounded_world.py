"""A fleet with bounded caches, served one read at a time."""

from array import array
from bisect import bisect_left
from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np

from edge_agent.core.cost import Figures, miss_price
from edge_agent.core.eviction.replacement import Offer, ReplacementPolicy
from edge_agent.core.eviction.store import Store
from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.policy.evictors import FALLBACK
from edge_agent.policy.loading import default_actor
from edge_agent.policy.rules import Ttl
from sim_harness.belady import Belady
from sim_harness.decisions import Action, Decision, OnDecision
from sim_harness.instant_sensors import InstantSensors, cells
from sim_harness.progress import Progress, silent
from sim_harness.read_counts import ReadCounter
from sim_harness.streamed_workload import AnyWorkload, StreamedWorkload
from sim_harness.workload import Requests

_ROWS_AT_ONCE = 4096


class _Way(NamedTuple):
    """From a reader's node to a sensor's."""

    nodes: list[int]
    onward: list[tuple[int, int]]
    """Each node after the first, with the number of hops to it."""
    delays_seconds: list[float]
    neighbours: list[int]


class BoundedWorld:
    """The core, with sensors that answer at once and uplinks that lose nothing.

    Every holder has an item's latest sample, so the planner's one record of it serves all nodes.
    Without a `refresh` policy the default one is loaded, if any node has a slot for it.
    """

    def __init__(
        self,
        workload: AnyWorkload,
        refresh: RefreshPolicy | None,
        replacement: ReplacementPolicy,
        *,
        on_decision: OnDecision | None = None,
    ) -> None:
        if isinstance(replacement, Belady):
            workload = workload.whole() if isinstance(workload, StreamedWorkload) else workload
            replacement = Belady((workload, lambda: self.row))
        self.workload = workload
        self._fleet = fleet = workload.fleet
        items, nodes = fleet.items, range(len(fleet.nodes))
        self.position = 0
        """Of the read being served, with counts expanded."""
        self.row = -1
        """That read's row in the workload's requests."""
        self.miss_cost = 0.0
        """The sum of the prices of the bounded nodes' misses: what replacement can change."""
        self.epoch, self._epochs_begun = 0, 1
        self.now = 0.0
        self._on_decision = on_decision

        self.stores = {
            node: Store(node, capacity, replacement, FALLBACK)
            for node in nodes
            if (capacity := fleet.capacity(node))
        }
        ttl_seconds = np.broadcast_to(refresh.ttl_seconds if refresh else np.inf, len(items))
        self._usable_seconds = np.minimum(
            fleet.sensor_lifetime_seconds, ttl_seconds[fleet.sensor_item]
        )
        refreshes = items.slots.any() and not isinstance(refresh, Ttl)
        self._refresh = policy = (refresh or default_actor()) if refreshes else None
        self._planner = (
            Planner(items, 0.0, smoothing=policy.smoothing, patterns=policy.reads_patterns)
            if policy
            else Planner(items, 0.0, patterns=False)
        )
        self._planner.sampled(np.arange(len(items)), -1, 0.0)
        self._counter = ReadCounter([fleet])

        self.tally = tally = fleet.tally()
        assert tally.copies is not None, "the fleet has no bounded node"
        self._sensors = InstantSensors(workload, self._planner, tally)
        self._miss_positions = None if isinstance(workload, StreamedWorkload) else array("q")
        self._node_reads = [0 for _ in nodes]
        self._way = cache(self._find_way)
        unbounded = [fleet.tree.is_leaf[node] and node not in self.stores for node in nodes]
        self._unbounded_leaves = (sum(unbounded) - np.array(unbounded)).tolist()
        self._owner, self._price = items.node.tolist(), items.price.tolist()
        self._lifetime_seconds = np.minimum(items.lifetime_seconds, ttl_seconds).tolist()
        self._size_bytes = [fleet.size_bytes(item) for item in range(len(items))]
        self._size_mb = [spec.size_mb for spec in fleet.item_specs]
        self._sensor_delay_seconds = fleet.sensor_delay_seconds.tolist()
        self._sampled_at = cells(self._planner.sampled_at)
        self._sampled_epoch = cells(self._planner.sampled_epoch)
        self._age, self._staleness = cells(tally.age), cells(tally.staleness)
        self._misses, self._waits = cells(tally.misses), cells(tally.waits)
        self._delay_seconds, self._copies = cells(tally.delay_seconds), cells(tally.copies.sent)
        self._evictions = cells(tally.evictions)
        self._answers = {tier: cells(counts) for tier, counts in tally.answers.items()}

    def run(self, progress: Progress = silent, until_epoch: int | None = None) -> Figures:
        """Serve up to the start of an epoch, by default to the end, and give the figures so far."""
        workload, tally = self.workload, self.tally
        stop = workload.epochs if until_epoch is None else min(until_epoch, workload.epochs)
        while (epoch := tally.epochs) < stop:
            progress("replaying", epoch / workload.epochs)
            end = epoch + 1 if self._refresh else workload.requests.reach(epoch, stop)
            rows = workload.requests.during(epoch, end)
            for first in range(0, len(rows), _ROWS_AT_ONCE):
                self._serve(rows.take(slice(first, first + _ROWS_AT_ONCE)))
                progress("replaying", self.epoch / workload.epochs)
            if self._refresh:
                self._end_epoch(epoch, rows, self._refresh)
            tally.epochs = end
        return tally.figures()

    def warm_up(self, until_epoch: int, progress: Progress = silent) -> None:
        """Serve up to the start of an epoch, and leave all that out of the figures."""
        self.run(progress, until_epoch)
        self.tally.clear()
        self.miss_cost = 0.0

    def misses_from(self, position: int) -> int:
        """The misses so far among the reads from a position on."""
        assert self._miss_positions is not None, "a streamed workload leaves no record"
        return len(self._miss_positions) - bisect_left(self._miss_positions, position)

    def _serve(self, rows: Requests) -> None:
        fleet, stores, node_reads = self._fleet, self.stores, self._node_reads
        sampled_at, sampled_epoch = self._sampled_at, self._sampled_epoch
        ages, staleness, age_cap = self._age, self._staleness, fleet.spec.cost.age_cap
        items = fleet.sensor_item[rows.sensor]
        np.add.at(self.tally.reads, items, rows.count)
        columns = (
            *(rows.epoch, rows.time, rows.node, items, rows.count),
            *(self._usable_seconds[rows.sensor], fleet.sensor_lifetime_seconds[rows.sensor]),
        )
        for epoch, now, node, item, count, usable_seconds, lifetime_seconds in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            self.row += 1
            self.epoch, self._epochs_begun, self.now = epoch, epoch + 1, now
            store = stores.get(node)
            for _ in range(count):
                node_reads[node] += 1
                age_seconds = now - sampled_at[item]
                valid = age_seconds <= usable_seconds
                held = store is None or store.read(item) is not None
                if (held and valid) or self._miss(node, item, held, valid):
                    age = epoch - sampled_epoch[item]
                    ages[item] += age if age < age_cap else age_cap  # noqa: FURB136  (speed)
                    if age_seconds > 0:
                        staleness[item] += age_seconds / lifetime_seconds if valid else 1
                self.position += 1

    def _miss(self, node: int, item: int, held: bool, valid: bool) -> bool:
        """Look for a sample elsewhere. True if the reader gets one that was already cached."""
        self._misses[item] += 1
        if self._miss_positions is not None:
            self._miss_positions.append(self.position)
        nodes, onward, delays_seconds, neighbours = self._way(node, self._owner[item])
        for neighbour in neighbours:
            if self._holds(neighbour, item, by_neighbour=True) and valid:
                delay_seconds = self._fleet.nodes[node].neighbour_delay_seconds
                self._answers["neighbour"][item] += 1
                self._hand_back(item, nodes[:1], delays_seconds, delay_seconds, fetched=False)
                return True
        for hops, hop in onward:
            self._node_reads[hop] += 1
            if self._holds(hop, item, by_neighbour=False) and valid:
                self._answers["parent" if hops == 1 else "upstream"][item] += 1
                delay_seconds = delays_seconds[hops]
                self._hand_back(item, nodes[:hops], delays_seconds, delay_seconds, fetched=False)
                return True
        delay_seconds = delays_seconds[-1]
        if self._sensors.begin(item, self.now):
            delay_seconds += self._sensor_delay_seconds[item]
            if self._on_decision:
                self._note(self.position, nodes[-1], "fetch", item)
            if self._sensors.finish(item, self.epoch, self.now):
                self._waits[item] += 1
                self._age[item] += self._fleet.miss_prices.wait_age
                if len(self._node_reads) > 1:
                    self._push(item, nodes)
                self._hand_back(item, nodes, delays_seconds, delay_seconds, fetched=True)
                return False
        self._delay_seconds[item] += delay_seconds
        if not held:
            self._age[item] += self._fleet.spec.cost.age_cap
            self._staleness[item] += 1
        return held

    def _holds(self, node: int, item: int, *, by_neighbour: bool) -> bool:
        store = self.stores.get(node)
        return store is None or store.read(item, by_neighbour) is not None

    def _hand_back(
        self,
        item: int,
        nodes: list[int],
        delays_seconds: list[float],
        delay_seconds: float,
        *,
        fetched: bool,
    ) -> None:
        """Offer the sample to each bounded node that the read has passed, the farthest first."""
        self._delay_seconds[item] += delay_seconds
        hops = len(nodes)
        while (hops := hops - 1) >= 0:
            if (store := self.stores.get(node := nodes[hops])) is not None:
                if node != self._owner[item] and self._fleet.tree.is_leaf[node]:
                    self._copies[item] += 1
                price = self._miss_price(node, item, delay_seconds - delays_seconds[hops], fetched)
                self.miss_cost += 0 if hops else price
                self._offer(store, item, price, self.position)

    def _push(self, item: int, way: list[int]) -> None:
        """Send a new sample to the unbounded nodes, and to its holders that are not on the way."""
        self._copies[item] += self._unbounded_leaves[self._owner[item]]
        for node, store in self.stores.items():
            if item in store.held and node not in way:
                self._copies[item] += self._fleet.tree.is_leaf[node]
                self._offer(store, item, store.held[item].miss_price, None)

    def _miss_price(self, node: int, item: int, delay_seconds: float, fetched: bool) -> float:
        return miss_price(
            self._fleet.miss_prices,
            self._price[item] if fetched else None,
            self._size_mb[item],
            delay_seconds,
            self._epochs_per_read(node),
        )

    def _epochs_per_read(self, node: int) -> float:
        return self._epochs_begun / (self._node_reads[node] or 1)

    def _offer(self, store: Store, item: int, price: float, position: int | None) -> None:
        taken_at = self._sampled_at[item]
        expires_at = taken_at + self._lifetime_seconds[item]
        ageing: tuple[float, ...] = ()
        if expires_at < inf and store.node == self._owner[item]:
            ageing = self._fleet.miss_prices.of_age(self._epochs_per_read(store.node))
        offer = Offer(item, self._size_bytes[item], taken_at, expires_at, price, *ageing)
        admitted, evicted = store.offer(offer, self.now)
        for victim in evicted:
            self._evictions[victim] += 1
            if self._on_decision:
                self._note(position, store.node, "evict", victim)
        if not admitted:
            self._note(position, store.node, "bypass", item)

    def _end_epoch(self, epoch: int, rows: Requests, policy: RefreshPolicy) -> None:
        fleet, planner = self._fleet, self._planner
        self.epoch, self.now = epoch, (epoch + 1) * fleet.items.epoch_seconds
        # As in a daemon, a refresh's sample arrives once the next epoch has begun.
        self._epochs_begun = epoch + 2
        reads = self._counter.count(fleet.sensor_item[rows.sensor], rows.node, rows.count)
        scores = np.array(policy.scores(planner.observe(epoch, self.now, reads)))
        has_room = cache(lambda store, size_bytes: store.has_room(size_bytes, self.now))
        for item in np.flatnonzero(scores > 0).tolist():
            store = self.stores.get(self._owner[item])
            if store and item not in store.held and not has_room(store, self._size_bytes[item]):
                scores[item] = 0
        for item in planner.order(epoch, self.now, scores).tolist():
            owner = self._owner[item]
            self._note(None, owner, "refresh", item)
            if self._sensors.finish(item, epoch, self.now, refresh=True):
                self._push(item, [owner])
                if store := self.stores.get(owner):
                    price = self._miss_price(owner, item, self._sensor_delay_seconds[item], True)
                    self._offer(store, item, price, None)

    def _find_way(self, node: int, owner: int) -> _Way:
        tree = self._fleet.tree
        nodes = tree.way(node, owner)
        neighbours = [] if node == owner else tree.neighbours[node]
        return _Way(
            nodes, list(enumerate(nodes))[1:], self._fleet.delays_seconds(nodes), neighbours
        )

    def _note(self, position: int | None, node: int, action: Action, item: int) -> None:
        if self._on_decision:
            names = self._fleet.tree.names[node], self._fleet.item_specs[item].name
            self._on_decision(Decision(self.epoch, position, names[0], action, names[1]))
