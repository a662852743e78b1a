"""The parts of a node that hold items by number, and so are made anew when its fleet changes."""

import asyncio
from contextlib import suppress

import numpy as np

from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.snapshot import export_rows
from edge_agent.daemon.cache.admission import AdmissionController
from edge_agent.daemon.cache.cache import Cache
from edge_agent.daemon.cache.samples import CachedItem, Sample
from edge_agent.daemon.fetch.fetcher import Fetcher
from edge_agent.daemon.fetch.singleflight import Flight, LoadResult, SingleFlight, outcome_of
from edge_agent.daemon.generation.matching import label_of, match, migrate, same_items
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.daemon.topology import Topology
from edge_agent.protocols.driver import SourceError

_RESUBSCRIBE_SECONDS = 2.0


class Generation:
    """Making them starts nothing, so any thread may. It raises `BadInputError` for a bad secret."""

    def __init__(
        self,
        topology: Topology,
        clock: Clock,
        metrics: Metrics,
        smoothing: float,
        admission_control: AdmissionController | None,
    ) -> None:
        self.topology = topology
        self.cache = Cache(topology.fleet, admission_control)
        self.planner = Planner(topology.own_items, clock.now(), smoothing=smoothing)
        self.flights = SingleFlight()
        self.fetcher = Fetcher(topology, clock, self.planner, self.cache, self.flights, metrics)

    def take(self, item: int, samples: list[Sample], price: float | None = None) -> None:
        """Offer these wherever they have a value under this fleet's pointers."""
        for sample in samples:
            with suppress(SourceError):
                self.cache.put(item, sample, miss_price=price or self.price_of(item))

    def price_of(self, item: int) -> float | None:
        """Of a sample whose way here is not known: as if the sensor had been asked."""
        return (
            self.cache.admission_control.miss_price(item) if self.cache.admission_control else None
        )

    def update_planner(self, item: int) -> None:
        """Of a sample that no fetch of these parts brought. One of unknown age counts as none."""
        row, sample = self.topology.row_of(item), self.cache.latest.get(item)
        if self.topology.owns(item) and sample and sample.age_is_known:
            self.planner.replace_sample(
                np.array([row]), sample.epoch, sample.taken_at, sample.reply.valid_seconds
            )

    async def wind_down(self) -> None:
        """Close them once their fetches have ended, and their successors have subscribed."""
        try:
            if not self.topology.own_items.can_be_asked.all():
                await asyncio.sleep(_RESUBSCRIBE_SECONDS)
            if running := self.flights.all_running():
                await asyncio.wait(running.values())
        finally:
            await self.flights.abandon()
            await self.fetcher.close()
            for item in list(self.cache.latest):
                self.cache.drop(item)


class Migration:
    """From the parts in use to their successors.

    A read or fetch that is under way ends in the old parts, by the old numbers, and what it brings
    is passed across. Making a handover reads only the two fleets, so any thread may.
    """

    def __init__(self, old: Generation, new: Generation) -> None:
        self.old, self.new = old, new
        self.items = same_items(old.topology, new.topology)
        """The new number of each old item whose source stays."""
        self._match = match(
            [label_of(old.topology, i) for i in old.topology.item_of_row], new.topology
        )
        before, after = old.topology.fleet, new.topology.fleet
        self._unchanged = {
            was
            for was, item in self.items.items()
            if [before.sensors[sensor] for sensor in before.item_sensors[was]]
            == [after.sensors[sensor] for sensor in after.item_sensors[item]]
        }

    def carry_out(self, now: float) -> None:
        """Move the samples, what was learned, and the running fetches, with no await between."""
        old, new = self.old, self.new
        # The time until now refills the buckets at their old rates.
        old.planner.limiter.budgets.forfeit(0, now)
        snapshot = export_rows(old.planner, np.arange(len(old.planner.items)))
        migrate(snapshot, self._match, new.planner, now)
        self._move_samples()
        new.fetcher.take_over(old.fetcher, self.items, self._match)
        for was, flight in old.flights.all_running().items():
            self._adopt(was, flight)
        new.fetcher.listen()

    def _move_samples(self) -> None:
        old, new = self.old.cache, self.new.cache
        prices = (
            {was: o.miss_price for was, o in old.admission_control.store.held.items()}
            if old.admission_control
            else {}
        )
        if old.admission_control and new.admission_control:
            new.admission_control.on_admission = old.admission_control.on_admission
            # An evictor knows items by number, so what it has learned holds only if they do.
            if old.admission_control.store.capacity == new.admission_control.store.capacity and all(
                self.items.get(was) == was for was in range(len(self.old.topology.fleet.items))
            ):
                new.admission_control.store = old.admission_control.store
        if new.admission_control:
            new.admission_control.follow_policy()
        old.admission_control, old.on_change, old.on_holding, old.on_news = (
            None,
            [],
            [],
            [self._pass_on],
        )
        for was in list(old.latest):
            item, copy = self.items.get(was), old.copy_of(was)
            if item is not None and copy and was in self._unchanged:
                new.keep(item, copy, prices.get(was) or self.new.price_of(item))
            elif item is not None:
                self.new.take(item, old.samples_of(was), prices.get(was))
                self.new.update_planner(item)
        if new.admission_control:
            for item in new.admission_control.store.held.keys() - new.latest.keys():
                new.admission_control.store.discard(item)
            for was in [was for was in old.latest if self.items.get(was) not in new.latest]:
                old.drop(was)

    def _pass_on(self, was: int, copy: CachedItem) -> None:
        if (item := self.items.get(was)) is not None:
            self.new.take(item, copy.samples)
            self.new.update_planner(item)

    def _adopt(self, was: int, flight: Flight) -> None:
        old, new, item = self.old.topology, self.new.topology, self.items.get(was)
        if item is None or old.hop_name(was) != new.hop_name(item):
            if not old.owns(was):
                flight.cancel()  # the other node's answer would be passed over
            return
        if new.owns(item):
            self.new.planner.limiter.resume(np.array([new.row_of(item)]))
        self.new.flights.start(item, self._see_out(was, item, flight))

    async def _see_out(self, was: int, item: int, flight: Flight) -> LoadResult:
        outcome = await outcome_of(flight)
        if self.new.topology.owns(item):
            error = self.old.fetcher.errors.get(was)
            self.new.fetcher.conclude(item, error, is_fetched=outcome.copy is not None)
        return outcome
