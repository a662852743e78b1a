"""Getting a sample that the cache lacks: from the sensor, or from the sensor's node."""

from edge_agent.daemon.cache import Cache
from edge_agent.daemon.clock import Clock
from edge_agent.daemon.counts import Counts
from edge_agent.daemon.fetcher import Fetcher
from edge_agent.daemon.flights import Flight, Flights, Outcome, outcome_of
from edge_agent.daemon.peers import Peers
from edge_agent.daemon.place import Place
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

    async def obtain(self, item: int, max_age_seconds: float) -> Outcome:
        """See that the cache has a sample that is this young, or one fetched just now."""
        # The request that we join may be a less demanding reader's, and be answered from a cache
        # on the way with a sample too old for us. Then we ask again.
        for _ in range(_ROUNDS):
            if self._holds(item, max_age_seconds):
                return FETCH_OUTCOME_HELD
            flight = self._flights.running(item) or self._begin(item, max_age_seconds)
            outcome = await outcome_of(flight) if flight else FETCH_OUTCOME_FAILED
            if outcome != FETCH_OUTCOME_HELD:
                return outcome
        return FETCH_OUTCOME_HELD if self._holds(item, max_age_seconds) else FETCH_OUTCOME_FAILED

    def _holds(self, item: int, max_age_seconds: float) -> bool:
        sample = self._cache.latest.get(item)
        return sample is not None and self._clock.now() - sample.taken_at <= max_age_seconds

    def _begin(self, item: int, max_age_seconds: float) -> Flight | None:
        if item in self._place.row_of_item:
            return self._fetcher.demand(item, self._counts.epoch)
        if link := self._peers.toward(item):
            patience = self._place.fleet.item_specs[item].timeout_seconds + _ROUND_TRIP_SECONDS
            return self._flights.start(item, link.ask(item, max_age_seconds, patience))
        return None
