"""The parts of a node that hold items by number, and so are made anew when its fleet changes."""

import asyncio
from contextlib import suppress

import numpy as np

from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.snapshot import recall
from edge_agent.daemon.cache.admission import Room
from edge_agent.daemon.cache.cache import Cache
from edge_agent.daemon.cache.samples import Copy, Sample
from edge_agent.daemon.fetch.fetcher import Fetcher
from edge_agent.daemon.fetch.singleflight import Flight, Flights, Outcome, outcome_of
from edge_agent.daemon.generation.matching import hand_down, label_of, match, same_items
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.daemon.topology import Place
from edge_agent.protocols.driver import SourceError

_RESUBSCRIBE_SECONDS = 2.0


class Parts:
    """Making them starts nothing, so any thread may. It raises `BadInputError` for a bad secret."""

    def __init__(
        self, place: Place, clock: Clock, metrics: Metrics, smoothing: float, room: Room | None
    ) -> None:
        self.place = place
        self.cache = Cache(place.fleet, room)
        self.planner = Planner(place.own_items, clock.now(), smoothing=smoothing)
        self.flights = Flights()
        self.fetcher = Fetcher(place, clock, self.planner, self.cache, self.flights, metrics)

    def take(self, item: int, samples: list[Sample], price: float | None = None) -> None:
        """Offer these wherever they have a value under this fleet's pointers."""
        for sample in samples:
            with suppress(SourceError):
                self.cache.put(item, sample, miss_price=price or self.price_of(item))

    def price_of(self, item: int) -> float | None:
        """Of a sample whose way here is not known: as if the sensor had been asked."""
        return self.cache.room.miss_price(item) if self.cache.room else None

    def tell_planner(self, item: int) -> None:
        """Of a sample that no fetch of these parts brought. One of unknown age counts as none."""
        row, sample = self.place.row_of(item), self.cache.latest.get(item)
        if self.place.owns(item) and sample and sample.age_is_known:
            self.planner.replace_sample(
                np.array([row]), sample.epoch, sample.taken_at, sample.reply.valid_seconds
            )

    async def wind_down(self) -> None:
        """Close them once their fetches have ended, and their successors have subscribed."""
        try:
            if not self.place.own_items.can_be_asked.all():
                await asyncio.sleep(_RESUBSCRIBE_SECONDS)
            if running := self.flights.all_running():
                await asyncio.wait(running.values())
        finally:
            await self.flights.abandon()
            await self.fetcher.close()
            for item in list(self.cache.latest):
                self.cache.drop(item)


class Handover:
    """From the parts in use to their successors.

    A read or fetch that is under way ends in the old parts, by the old numbers, and what it brings
    is passed across. Making a handover reads only the two fleets, so any thread may.
    """

    def __init__(self, old: Parts, new: Parts) -> None:
        self.old, self.new = old, new
        self.items = same_items(old.place, new.place)
        """The new number of each old item whose source stays."""
        self._match = match([label_of(old.place, i) for i in old.place.item_of_row], new.place)
        before, after = old.place.fleet, new.place.fleet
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
        old.planner.gate.budgets.forfeit(0, now)
        memory = recall(old.planner, np.arange(len(old.planner.items)))
        hand_down(memory, self._match, new.planner, now)
        self._move_samples()
        new.fetcher.take_over(old.fetcher, self.items, self._match)
        for was, flight in old.flights.all_running().items():
            self._adopt(was, flight)
        new.fetcher.listen()

    def _move_samples(self) -> None:
        old, new = self.old.cache, self.new.cache
        prices = {was: o.miss_price for was, o in old.room.store.held.items()} if old.room else {}
        if old.room and new.room:
            new.room.on_admission = old.room.on_admission
            # An evictor knows items by number, so what it has learned holds only if they do.
            if old.room.store.capacity == new.room.store.capacity and all(
                self.items.get(was) == was for was in range(len(self.old.place.fleet.items))
            ):
                new.room.store = old.room.store
        if new.room:
            new.room.follow_policy()
        old.room, old.on_change, old.on_holding, old.on_news = None, [], [], [self._pass_on]
        for was in list(old.latest):
            item, copy = self.items.get(was), old.copy_of(was)
            if item is not None and copy and was in self._unchanged:
                new.keep(item, copy, prices.get(was) or self.new.price_of(item))
            elif item is not None:
                self.new.take(item, old.samples_of(was), prices.get(was))
                self.new.tell_planner(item)
        if new.room:
            for item in new.room.store.held.keys() - new.latest.keys():
                new.room.store.discard(item)
            for was in [was for was in old.latest if self.items.get(was) not in new.latest]:
                old.drop(was)

    def _pass_on(self, was: int, copy: Copy) -> None:
        if (item := self.items.get(was)) is not None:
            self.new.take(item, copy.samples)
            self.new.tell_planner(item)

    def _adopt(self, was: int, flight: Flight) -> None:
        old, new, item = self.old.place, self.new.place, self.items.get(was)
        if item is None or old.hop_name(was) != new.hop_name(item):
            if not old.owns(was):
                flight.cancel()  # the other node's answer would be passed over
            return
        if new.owns(item):
            self.new.planner.gate.resume(np.array([new.row_of(item)]))
        self.new.flights.start(item, self._see_out(was, item, flight))

    async def _see_out(self, was: int, item: int, flight: Flight) -> Outcome:
        outcome = await outcome_of(flight)
        if self.new.place.owns(item):
            error = self.old.fetcher.errors.get(was)
            self.new.fetcher.conclude(item, error, is_fetched=outcome.copy is not None)
        return outcome
