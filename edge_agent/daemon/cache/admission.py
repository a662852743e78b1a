"""Admission to a bounded cache, by the sizes, lifetimes and prices of real samples."""

import numpy as np

from edge_agent.core.arrays import Floats, cells
from edge_agent.core.eviction.store import Admission, Store
from edge_agent.core.serving import keep_refreshable, make_offer, usable_seconds
from edge_agent.daemon.active_policies import ActivePolicies
from edge_agent.daemon.demand import DemandCounter
from edge_agent.daemon.events import NodeEvents
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.daemon.samples import CachedItem
from edge_agent.daemon.topology import Topology
from edge_agent.policy.evictors import FALLBACK
from edge_agent.v1.reader_pb2 import TIER_NEIGHBOUR, TIER_SENSOR, Tier


class AdmissionController:
    """The link between a bounded cache and the core's store, which admits and evicts.

    With `nominal_sizes`, as in a simulation, a sample takes its `size_mb` and not its bytes.
    """

    def __init__(
        self,
        topology: Topology,
        clock: Clock,
        counts: DemandCounter,
        policies: ActivePolicies,
        metrics: Metrics,
        events: NodeEvents,
        *,
        nominal_sizes: bool,
    ) -> None:
        assert topology.capacity
        self._topology, self._clock, self._counts = topology, clock, counts
        self._policies, self._metrics, self._nominal_sizes = policies, metrics, nominal_sizes
        self.store = Store(topology.node, topology.capacity, policies.replacement, FALLBACK)
        self._sizes_bytes = cells(np.zeros(len(topology.fleet.items), np.int64))
        """Of each item's last sample, or 0 before the first."""
        self._events = events

    def use_active_policy(self) -> None:
        """Evict by the policy that is in force."""
        if self.store.policy is not self._policies.replacement:
            self.store.swap(self._policies.replacement)
            self._report_fault()

    def read(self, *items: int, by_neighbour: bool = False) -> None:
        """Someone has asked for these."""
        for item in items:
            self.store.read(item, by_neighbour)
        if not by_neighbour:
            self._counts.reads_seen += len(items)
        self._report_fault()

    def offer(self, item: int, copy: CachedItem, price: float | None) -> Admission:
        """Have the store decide. Without a price, a held item keeps its own."""
        fleet, latest = self._topology.fleet, copy.latest
        size_bytes = max(sum(len(sample.reply.payload) for sample in copy.samples), 1)
        if self._nominal_sizes:
            size_bytes = fleet.size_bytes(item)
        self._sizes_bytes[item] = size_bytes
        offer = make_offer(
            item,
            size_bytes,
            latest.taken_at,
            usable_seconds(
                fleet.items.lifetime_seconds.item(item),
                self._policies.ttl_seconds,
                latest.device_ttl_seconds,
            ),
            self.store.held[item].miss_price if price is None else price,
            fleet.prices,
            self._counts.epochs_per_read() if self._topology.owns(item) else None,
        )
        admission = self.store.offer(offer, self._clock.now())
        self._report_fault()
        self._metrics.evictions.inc(len(admission.evicted))
        self._metrics.bypasses.inc(not admission.admitted)
        self._events.offered.emit(offer, admission)
        return admission

    def epochs_per_read(self) -> float:
        """The weight of one read at this node, so far."""
        return self._counts.epochs_per_read()

    def likely_size_bytes(self, item: int) -> int:
        """That of the item's last sample, which is the best guess at its next."""
        if self._nominal_sizes:
            return self._topology.fleet.size_bytes(item)
        return int(self._sizes_bytes[item]) or 1

    def miss_price(
        self,
        item: int,
        tier: Tier.ValueType = TIER_SENSOR,
        answered_by: str = "",
        *,
        for_reader: bool = False,
    ) -> float:
        """What it cost to get the item from there. Only a reader's miss asks the neighbours."""
        fleet, node = self._topology.fleet, self._topology.node
        spec, way = fleet.item_specs[item], fleet.tree.way(node, int(fleet.items.node[item]))
        names = (fleet.tree.names[at] for at in way)
        delays = dict(zip(names, fleet.delays_seconds(way), strict=True))
        delay_seconds = delays.get(answered_by, max(delays.values()))
        if not for_reader and len(way) > 1 and self._topology.neighbours:
            delay_seconds -= fleet.nodes[node].neighbour_delay_seconds
        fetch_price = None
        if tier == TIER_NEIGHBOUR:
            delay_seconds = fleet.nodes[node].neighbour_delay_seconds
        elif tier == TIER_SENSOR:
            delay_seconds += spec.delay_seconds
            fetch_price = float(fleet.items.price[item])
        epochs_per_read = self._counts.epochs_per_read()
        return fleet.prices.of_miss(fetch_price, spec.size_mb, delay_seconds, epochs_per_read)

    def keep_refreshable(self, scores: Floats, now: float) -> None:
        """In the scores of the node's own items, zero those that it has no room for."""
        first_item = self._topology.item_of_row.start
        keep_refreshable(scores, first_item, self.store, self.likely_size_bytes, now)

    def _report_fault(self) -> None:
        if self.store.fault:
            cause, self.store.fault = self.store.fault, None
            self._policies.fall_back("replacement", cause)
