"""Getting a sample that the cache lacks: from a neighbour, along the tree, or from the sensor."""

from collections.abc import Callable, Mapping
from math import inf

from edge_agent.daemon.cluster.codec import Found
from edge_agent.daemon.cluster.neighbours import Neighbours
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.demand import Counts
from edge_agent.daemon.fetch.singleflight import FAILED, Flight, Outcome, outcome_of
from edge_agent.daemon.generation.generation import Parts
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


class Supply:
    """Readers and other nodes alike come here, so their misses merge at every node."""

    def __init__(
        self, parts: Parts, clock: Clock, counts: Counts, peers: Peers, neighbours: Neighbours
    ) -> None:
        self._place, self._cache = parts.place, parts.cache
        self._flights, self._fetcher = parts.flights, parts.fetcher
        self._clock, self._counts, self._peers, self._neighbours = clock, counts, peers, neighbours
        self._successor: Supply | None = None
        self._new_items: Mapping[int, int] = {}
        self._overdue_at: dict[int, float] = {}
        """For each request to another node, when the sensor's timeout has passed."""
        self.on_receive: list[Callable[[int], None]] = []
        """Called with an item of which another node has sent a sample."""

    def give_way(self, successor: "Supply", items: Mapping[int, int]) -> None:
        """After a reload, serve the reads that had begun through the supply of the new fleet."""
        self._successor, self._new_items = successor, items
        successor.on_receive = self.on_receive

    def note_received(self, item: int) -> None:
        """Another node has sent a sample."""
        self._fetcher.charges.copy(item)
        for tell in self.on_receive:
            tell(item)

    async def obtain(self, item: int, max_age_seconds: float, *, for_reader: bool) -> Outcome:
        """A sample that is this young, or one fetched just now.

        Neighbours are asked only for this node's own readers.
        """
        # The request that we join may be a less demanding reader's, and be answered from a cache
        # on the way with a sample too old for us. Then we ask again.
        for _ in range(_ROUNDS):
            asked_at = self._clock.now()
            if copy := self._cache.young_copy(item, max_age_seconds, asked_at):
                return Outcome(copy, TIER_OWN, self._place.name)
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

    async def _fetch(self, item: int, max_age_seconds: float, for_reader: bool) -> Outcome:
        flight = self._flights.running(item)
        if flight is None and self._successor is None:
            flight = self._begin(item, max_age_seconds, for_reader)
        if flight:
            return await outcome_of(flight)
        if self._successor and (item_now := self._new_items.get(item)) is not None:
            return await self._successor.obtain(item_now, max_age_seconds, for_reader=for_reader)
        return FAILED

    def _begin(self, item: int, max_age_seconds: float, for_reader: bool) -> Flight | None:
        if self._place.owns(item):
            return self._fetcher.demand(item, self._counts.epoch)
        return self._flights.start(item, self._ask_around(item, max_age_seconds, for_reader))

    async def _ask_around(self, item: int, max_age_seconds: float, for_reader: bool) -> Outcome:
        place = self._place
        hop, source = place.hop_name(item), place.digests.of_item[item]
        if for_reader and (found := await self._neighbours.ask(source, max_age_seconds)):
            return self._take(item, found, TIER_NEIGHBOUR, for_reader)
        patience = place.fleet.item_specs[item].timeout_seconds + _ROUND_TRIP_SECONDS
        if not (link := self._peers.link_named(hop)):
            return FAILED
        key = place.key_of(item, by_digest=link.reads_digests)
        self._overdue_at[item] = self._clock.now() + patience
        try:
            found = await link.ask(key, max_age_seconds, patience)
        finally:
            del self._overdue_at[item]
        if not found:
            return FAILED
        held_at = TIER_PARENT if found.answered_by == hop else TIER_UPSTREAM
        return self._take(item, found, TIER_SENSOR if found.from_sensor else held_at, for_reader)

    def _take(self, item: int, found: Found, tier: Tier.ValueType, for_reader: bool) -> Outcome:
        room = self._cache.room
        price = (
            room.miss_price(item, tier, found.answered_by, for_reader=for_reader) if room else None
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
        return Outcome(copy, tier, found.answered_by)
