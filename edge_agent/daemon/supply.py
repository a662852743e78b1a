"""Getting a sample that the cache lacks: from the sensor, or from the sensor's node."""

from collections.abc import Mapping
from contextlib import suppress

from edge_agent.daemon.cache import Cache
from edge_agent.daemon.clock import Clock
from edge_agent.daemon.counts import Counts
from edge_agent.daemon.fetcher import Fetcher
from edge_agent.daemon.flights import Flight, Flights, Outcome, outcome_of
from edge_agent.daemon.peers import Peers
from edge_agent.daemon.place import Place
from edge_agent.sources.driver import SourceError
from edge_agent.v1.uplink_pb2 import FETCH_OUTCOME_FAILED, FETCH_OUTCOME_HELD

_ROUNDS = 3
_ROUND_TRIP_SECONDS = 1.0


class Supply:
    """Readers and neighbours alike come here, so their misses merge at every node."""

    def __init__(
        self,
        place: Place,
        clock: Clock,
        cache: Cache,
        counts: Counts,
        flights: Flights,
        fetcher: Fetcher,
        peers: Peers,
    ) -> None:
        self._place, self._clock, self._cache, self._counts = place, clock, cache, counts
        self._flights, self._fetcher, self._peers = flights, fetcher, peers
        self._successor: Supply | None = None
        self._new_items: Mapping[int, int] = {}

    def give_way(self, successor: "Supply", items: Mapping[int, int]) -> None:
        """After a reload, serve the reads that had begun through the supply of the new fleet."""
        self._successor, self._new_items = successor, items

    async def obtain(self, item: int, max_age_seconds: float) -> Outcome:
        """See that the cache has a sample that is this young, or one fetched just now."""
        # The request that we join may be a less demanding reader's, and be answered from a cache
        # on the way with a sample too old for us. Then we ask again.
        for _ in range(_ROUNDS):
            if self._holds(item, max_age_seconds):
                return FETCH_OUTCOME_HELD
            outcome = await self._fetch(item, max_age_seconds)
            self._catch_up(item)
            if outcome != FETCH_OUTCOME_HELD:
                return outcome
        return FETCH_OUTCOME_HELD if self._holds(item, max_age_seconds) else FETCH_OUTCOME_FAILED

    async def _fetch(self, item: int, max_age_seconds: float) -> Outcome:
        flight = self._flights.running(item)
        if flight is None and self._successor is None:
            flight = self._begin(item, max_age_seconds)
        if flight:
            return await outcome_of(flight)
        if self._successor and item in self._new_items:
            return await self._successor.obtain(self._new_items[item], max_age_seconds)
        return FETCH_OUTCOME_FAILED

    def _catch_up(self, item: int) -> None:
        """Samples that came since a reload are in the successor's cache."""
        if self._successor and item in self._new_items:
            self._successor._catch_up(self._new_items[item])
            for sample in self._successor._cache.samples_of(self._new_items[item]):
                with suppress(SourceError):
                    self._cache.put(item, sample)

    def _holds(self, item: int, max_age_seconds: float) -> bool:
        sample = self._cache.latest.get(item)
        return sample is not None and sample.is_within(max_age_seconds, self._clock.now())

    def _begin(self, item: int, max_age_seconds: float) -> Flight | None:
        if item in self._place.row_of_item:
            return self._fetcher.demand(item, self._counts.epoch)
        if link := self._peers.toward(item):
            patience = self._place.fleet.item_specs[item].timeout_seconds + _ROUND_TRIP_SECONDS
            sensor = self._place.item_name(item)
            return self._flights.start(item, link.ask(sensor, max_age_seconds, patience))
        return None
