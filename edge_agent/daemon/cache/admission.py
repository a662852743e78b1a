"""A bounded node's store, told of real samples: their sizes, lifetimes and prices."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from edge_agent.core.arrays import Bools
from edge_agent.core.cost import miss_price
from edge_agent.core.eviction.replacement import Offer
from edge_agent.core.eviction.store import Admission, Store
from edge_agent.daemon.active_policies import Policies
from edge_agent.daemon.cache.samples import Copy
from edge_agent.daemon.demand import Counts
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.daemon.topology import Place
from edge_agent.policy.evictors import FALLBACK
from edge_agent.v1.reader_pb2 import TIER_NEIGHBOUR, TIER_SENSOR, Tier


class Room:
    """With `nominal_sizes`, as in a simulation, a sample takes its `size_mb` and not its bytes."""

    def __init__(
        self,
        place: Place,
        clock: Clock,
        counts: Counts,
        policies: Policies,
        metrics: Metrics,
        *,
        nominal_sizes: bool,
    ) -> None:
        assert place.capacity
        self._place, self._clock, self._counts = place, clock, counts
        self._policies, self._metrics, self._nominal_sizes = policies, metrics, nominal_sizes
        self.store = Store(place.node, place.capacity, policies.replacement, FALLBACK)
        self._own_sizes_bytes = np.array(
            [place.fleet.size_bytes(item) if nominal_sizes else 1 for item in place.item_of_row]
        )
        """Of each own item's last sample: the best guess at its next."""
        self.on_admission: list[Callable[[int, Admission], None]] = []
        self.on_offer: list[Callable[[Offer], None]] = []

    def follow_policy(self) -> None:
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

    def offer(self, item: int, copy: Copy, price: float | None) -> Admission:
        """Have the store decide. Without a price, a held item keeps its own."""
        fleet, latest = self._place.fleet, copy.latest
        size_bytes = max(sum(len(sample.reply.payload) for sample in copy.samples), 1)
        if self._nominal_sizes:
            size_bytes = fleet.size_bytes(item)
        if self._place.owns(item):
            self._own_sizes_bytes[self._place.row_of(item)] = size_bytes
        vouched_seconds = max(latest.vouched_seconds, 0)
        lifetime_seconds = min(float(fleet.items.lifetime_seconds[item]), vouched_seconds)
        price = self.store.held[item].miss_price if price is None else price
        expires_at = latest.taken_at + lifetime_seconds
        offer = Offer(item, size_bytes, latest.taken_at, expires_at, price, *self._ageing(item))
        for note in self.on_offer:
            note(offer)
        admission = self.store.offer(offer, self._clock.now())
        self._report_fault()
        self._metrics.evictions.inc(len(admission.evicted))
        self._metrics.bypasses.inc(not admission.admitted)
        for tell in self.on_admission:
            tell(item, admission)
        return admission

    def likely_offer(self, item: int, last: Offer | None) -> Offer:
        """What a miss at time 0 would bring, judging by the item's last offer. Changes nothing."""
        fleet, is_own = self._place.fleet, self._place.owns(item)
        size_bytes = last.size_bytes if last else fleet.size_bytes(item)
        price = last.miss_price if last and not is_own else self.miss_price(item)
        lifetime_seconds = float(fleet.items.lifetime_seconds[item])
        return Offer(item, size_bytes, 0, lifetime_seconds, price, *self._ageing(item))

    def miss_price(
        self,
        item: int,
        tier: Tier.ValueType = TIER_SENSOR,
        answered_by: str = "",
        *,
        for_reader: bool = False,
    ) -> float:
        """What it cost to get the item from there. Only a reader's miss asks the neighbours."""
        fleet, node = self._place.fleet, self._place.node
        spec, way = fleet.item_specs[item], fleet.tree.way(node, int(fleet.items.node[item]))
        names = (fleet.tree.names[at] for at in way)
        delays = dict(zip(names, fleet.delays_seconds(way), strict=True))
        delay_seconds = delays.get(answered_by, max(delays.values()))
        if not for_reader and len(way) > 1 and self._place.neighbours:
            delay_seconds -= fleet.nodes[node].neighbour_delay_seconds
        fetch_price = None
        if tier == TIER_NEIGHBOUR:
            delay_seconds = fleet.nodes[node].neighbour_delay_seconds
        elif tier == TIER_SENSOR:
            delay_seconds += spec.delay_seconds
            fetch_price = float(fleet.items.price[item])
        epochs_per_read = self._counts.epochs_per_read()
        return miss_price(
            fleet.miss_prices, fetch_price, spec.size_mb, delay_seconds, epochs_per_read
        )

    def refreshable(self, now: float) -> Bools:
        """For each of the node's own items, whether it is held or would fit."""
        sizes_bytes = np.unique(self._own_sizes_bytes).tolist()
        fitting = bisect_left(sizes_bytes, True, key=lambda s: not self.store.has_room(s, now))
        allowed: Bools = self._own_sizes_bytes <= (sizes_bytes[fitting - 1] if fitting else 0)
        return allowed | np.isin(self._place.own_items.key, list(self.store.held))

    def _ageing(self, item: int) -> tuple[float, ...]:
        if not self._place.owns(item):
            return ()
        return self._place.fleet.miss_prices.of_age(self._counts.epochs_per_read())

    def _report_fault(self) -> None:
        if self.store.fault:
            cause, self.store.fault = self.store.fault, None
            self._policies.give_way("replacement", cause[:300])
