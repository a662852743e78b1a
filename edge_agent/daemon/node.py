"""A node's parts put together, and the end of each epoch."""

import asyncio
import math

from edge_agent.core.planner import Planner
from edge_agent.core.view import RefreshPolicy
from edge_agent.daemon.cache import Cache
from edge_agent.daemon.clock import Clock
from edge_agent.daemon.counts import Counts
from edge_agent.daemon.fetcher import Fetcher
from edge_agent.daemon.flights import Flight, Flights
from edge_agent.daemon.metrics import Metrics
from edge_agent.daemon.peers import Peers
from edge_agent.daemon.place import Place
from edge_agent.daemon.policies import Policies
from edge_agent.daemon.reads import Reader
from edge_agent.daemon.relay import Relay
from edge_agent.daemon.supply import Supply
from edge_agent.fleet.fleet import Fleet

_SHORTEST_SLEEP_SECONDS = 0.001
_LONGEST_SLEEP_SECONDS = 1.0
"""The event loop's timers stand still in a suspend, and a long epoch may end during one."""


class Node:
    """All of a daemon but its listeners. Everything runs on one event loop, so nothing locks."""

    def __init__(self, fleet: Fleet, number: int, policy: RefreshPolicy, clock: Clock) -> None:
        self.place = place = Place(fleet, number)
        self.clock = clock
        self.metrics = metrics = Metrics()
        self.cache = cache = Cache(fleet)
        self.counts = counts = Counts(place, self._epoch_by_clock())
        self.policies = Policies(place.name, policy, metrics)
        self.planner = Planner(place.own_items, clock.now(), smoothing=policy.smoothing)
        self._flights = Flights()
        self.fetcher = Fetcher(place, clock, self.planner, cache, self._flights, metrics)
        self.peers = peers = Peers(place, cache, self.policies)
        supply = Supply(place, clock, cache, counts, self._flights, self.fetcher, peers)
        self.relay = Relay(place, clock, cache, counts, peers, supply)
        self.reader = Reader(place, clock, cache, counts, self.policies, supply, metrics)
        metrics.samples.set_function(lambda: len(cache.latest))
        metrics.uplink_up.set_function(lambda: place.parent in peers.links)
        metrics.children.set_function(lambda: len(peers.links.keys() - {place.parent}))

    def epoch_ends_at(self) -> float:
        """When the running epoch is due to end."""
        epoch_seconds = self.place.fleet.spec.epoch_seconds
        return self.clock.epoch_origin + (self.counts.epoch + 1) * epoch_seconds

    def end_epoch(self, epoch: int) -> list[Flight]:
        """Decide as at the end of `epoch`, and begin its refreshes without waiting for them."""
        self.metrics.epochs.inc()
        self.metrics.late_epochs.inc(epoch - self.counts.epoch)
        known, own = self.counts.close(epoch + 1)
        if self.place.fleet.spec.share_demand:
            self.peers.spread_demand(epoch, own)
        if not len(self.planner.items):
            return []
        now = self.clock.now()
        with self.metrics.decision_seconds.time():
            view = self.planner.observe(epoch, now, known)
            rows = self.planner.order(epoch, now, self.policies.scores(view))
        return self.fetcher.refresh(rows, epoch, now)

    async def run_epochs(self) -> None:
        """End each epoch on time. A node that falls behind decides once, for the latest."""
        while True:
            left = (self.epoch_ends_at() - self.clock.now()) / self.clock.speed
            await asyncio.sleep(min(max(left, _SHORTEST_SLEEP_SECONDS), _LONGEST_SLEEP_SECONDS))
            if (ended := self._epoch_by_clock() - 1) >= self.counts.epoch:
                self.end_epoch(ended)

    async def let_go(self) -> None:
        """End the links and the fetches, so that every waiting reader is answered now."""
        for link in self.peers.links.values():
            link.end("this node is stopping")
        await self._flights.abandon()

    def _epoch_by_clock(self) -> int:
        elapsed = self.clock.now() - self.clock.epoch_origin
        return math.floor(elapsed / self.place.fleet.spec.epoch_seconds)
