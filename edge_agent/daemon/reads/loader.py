"""Getting a sample that the cache lacks: from a neighbour, along the tree, or from the sensor."""

from collections.abc import Callable, Mapping
from math import inf

from edge_agent.daemon.cluster.codec import RemoteAnswer
from edge_agent.daemon.cluster.neighbours import Neighbours
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.demand import DemandCounter
from edge_agent.daemon.fetch.singleflight import FAILED, Flight, LoadResult, outcome_of
from edge_agent.daemon.generation.generation import Generation
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.protocols.driver import SourceError
from edge_agent.v1.reader_pb2 import (
    TIER_NEIGHBOUR,
    TIER_OWN,
    TIER_PARENT,
    TIER_SENSOR,
    TIER_UPSTREAM,
    Tier,
)

_ROUNDS = 3
_ROUND_TRIP_SECONDS = 1.0


class Loader:
    """Readers and other nodes alike come here, so their misses merge at every node."""

    def __init__(
        self,
        generation: Generation,
        clock: Clock,
        counts: DemandCounter,
        peers: Peers,
        neighbours: Neighbours,
    ) -> None:
        self._topology, self._cache = generation.topology, generation.cache
        self._flights, self._fetcher = generation.flights, generation.fetcher
        self._clock, self._counts, self._peers, self._neighbours = clock, counts, peers, neighbours
        self._successor: Loader | None = None
        self._new_items: Mapping[int, int] = {}
        self._overdue_at: dict[int, float] = {}
        """For each request to another node, when the sensor's timeout has passed."""
        self.on_receive: list[Callable[[int], None]] = []
        """Called with an item of which another node has sent a sample."""

    def forward_to(self, successor: "Loader", items: Mapping[int, int]) -> None:
        """After a reload, serve the reads that had begun through the supply of the new fleet."""
        self._successor, self._new_items = successor, items
        successor.on_receive = self.on_receive

    def note_received(self, item: int) -> None:
        """Another node has sent a sample."""
        self._fetcher.accounting.copy(item)
        for callback in self.on_receive:
            callback(item)

    async def load(self, item: int, max_age_seconds: float, *, for_reader: bool) -> LoadResult:
        """A sample that is this young, or one fetched just now.

        Neighbours are asked only for this node's own readers.
        """
        # The request that we join may be a less demanding reader's, and be answered from a cache
        # on the way with a sample too old for us. Then we ask again.
        for _ in range(_ROUNDS):
            asked_at = self._clock.now()
            if copy := self._cache.young_copy(item, max_age_seconds, asked_at):
                return LoadResult(copy, TIER_OWN, self._topology.name)
            # A sample that has long been crossing a slow link was not fetched just now.
            is_timely = asked_at <= self._overdue_at.get(item, inf)
            outcome = await self._fetch(item, max_age_seconds, for_reader)
            if (
                outcome.copy is None
                or (outcome.tier == TIER_SENSOR and is_timely)
                or outcome.copy.latest.is_within(max_age_seconds, self._clock.now())
            ):
                return outcome
            # A neighbour would give the same sample again.
            for_reader = for_reader and outcome.tier != TIER_NEIGHBOUR
        return FAILED

    async def _fetch(self, item: int, max_age_seconds: float, for_reader: bool) -> LoadResult:
        flight = self._flights.running(item)
        if flight is None and self._successor is None:
            flight = self._begin(item, max_age_seconds, for_reader)
        if flight:
            return await outcome_of(flight)
        if self._successor and (item_now := self._new_items.get(item)) is not None:
            return await self._successor.load(item_now, max_age_seconds, for_reader=for_reader)
        return FAILED

    def _begin(self, item: int, max_age_seconds: float, for_reader: bool) -> Flight | None:
        if self._topology.owns(item):
            return self._fetcher.demand(item, self._counts.epoch)
        return self._flights.start(item, self._ask_around(item, max_age_seconds, for_reader))

    async def _ask_around(self, item: int, max_age_seconds: float, for_reader: bool) -> LoadResult:
        topology = self._topology
        hop, source = topology.hop_name(item), topology.digests.of_item[item]
        if for_reader and (found := await self._neighbours.ask(source, max_age_seconds)):
            return self._take(item, found, TIER_NEIGHBOUR, for_reader)
        patience = topology.fleet.item_specs[item].timeout_seconds + _ROUND_TRIP_SECONDS
        if not (link := self._peers.link_named(hop)):
            return FAILED
        key = topology.key_of(item, by_digest=link.reads_digests)
        self._overdue_at[item] = self._clock.now() + patience
        try:
            found = await link.ask(key, max_age_seconds, patience)
        finally:
            del self._overdue_at[item]
        if not found:
            return FAILED
        held_at = TIER_PARENT if found.answered_by == hop else TIER_UPSTREAM
        return self._take(item, found, TIER_SENSOR if found.from_sensor else held_at, for_reader)

    def _take(
        self, item: int, found: RemoteAnswer, tier: Tier.ValueType, for_reader: bool
    ) -> LoadResult:
        admission_control = self._cache.admission_control
        price = (
            admission_control.miss_price(item, tier, found.answered_by, for_reader=for_reader)
            if admission_control
            else None
        )
        self.note_received(item)
        try:
            copy = self._cache.put(
                item, *found.samples, miss_price=price, is_news=found.from_sensor
            )
        except SourceError:
            if self._successor is None:
                self._peers.passed_over.add(item)
            return FAILED
        return LoadResult(copy, tier, found.answered_by)
