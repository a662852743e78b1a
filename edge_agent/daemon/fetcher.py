"""Fetches from the node's own sensors, and tells the planner how each went."""

import itertools
import logging
import secrets
import time
from collections.abc import Callable

import numpy as np

from edge_agent.core.arrays import Ints
from edge_agent.core.planner import Planner
from edge_agent.daemon.cache import Cache, Sample
from edge_agent.daemon.clock import Clock, wall_ms
from edge_agent.daemon.flights import Flight, Flights, Outcome
from edge_agent.daemon.metrics import Metrics
from edge_agent.daemon.place import Place
from edge_agent.sources.driver import SourceError
from edge_agent.sources.drivers import Drivers
from edge_agent.v1.uplink_pb2 import FETCH_OUTCOME_FAILED, FETCH_OUTCOME_FETCHED

_log = logging.getLogger(__name__)


class Fetcher:
    """Nothing here waits for a sensor: each fetch is a flight."""

    def __init__(
        self,
        place: Place,
        clock: Clock,
        planner: Planner,
        cache: Cache,
        flights: Flights,
        metrics: Metrics,
    ) -> None:
        self._place, self._clock, self._planner = place, clock, planner
        self._cache, self._flights, self._metrics = cache, flights, metrics
        self._drivers = Drivers()
        self._run = secrets.randbits(64)
        self._serials = itertools.count()
        self.on_charge: list[Callable[[int, int, bool], None]] = []
        """Called for each fetch that is charged, with its item, its epoch, and if on demand."""

    def refresh(self, rows: Ints, epoch: int, now: float) -> list[Flight]:
        """Begin the refreshes that the planner has ordered."""
        return [self._charged(row, epoch, now, on_demand=False) for row in rows.tolist()]

    def demand(self, item: int, epoch: int) -> Flight | None:
        """Begin a fetch for a reader, if the gate allows one."""
        row, now = self._place.row_of_item[item], self._clock.now()
        rows = np.array([row])
        if not self._planner.gate.is_open(rows, now)[0]:
            return None
        self._planner.gate.begin(rows, now)
        return self._charged(row, epoch, now, on_demand=True)

    def begin(self, row: int, epoch: int, now: float) -> Flight:
        """Begin a fetch, with no regard to the gate and no charge."""
        item = self._place.item_of_row[row]
        return self._flights.start(item, self._fetch(item, np.array([row]), epoch, now))

    async def close(self) -> None:
        """Drop the connections to sensors."""
        await self._drivers.close()

    def _charged(self, row: int, epoch: int, now: float, *, on_demand: bool) -> Flight:
        metrics = self._metrics
        (metrics.demand_fetches if on_demand else metrics.refreshes).inc()
        metrics.energy.inc(float(self._planner.items.energy_j[row]))
        for tell in self.on_charge:
            tell(self._place.item_of_row[row], epoch, on_demand)
        return self.begin(row, epoch, now)

    async def _fetch(self, item: int, rows: Ints, epoch: int, taken_at: float) -> Outcome:
        sensor, gate = self._place.fleet.item_specs[item], self._planner.gate
        stamp, serial, began = wall_ms(), next(self._serials), time.monotonic()
        was_failing = gate.failures[rows[0]] > 0
        try:
            reply = await self._drivers.fetch(sensor)
            self._cache.put(item, Sample(reply, taken_at, epoch, stamp, self._run, serial))
        except Exception as error:  # a driver's bug must not leave the gate shut for ever
            gate.fail(rows, self._clock.now())
            self._metrics.fetch_failures.inc()
            if not was_failing:
                cause = error if isinstance(error, SourceError) else type(error).__name__
                _log.warning("sensor %r is failing: %s", sensor.name, cause)
            return FETCH_OUTCOME_FAILED
        finally:
            self._metrics.fetch_seconds.observe(time.monotonic() - began)
        self._planner.sampled(rows, epoch, taken_at)
        if was_failing:
            _log.info("sensor %r is back", sensor.name)
        return FETCH_OUTCOME_FETCHED
