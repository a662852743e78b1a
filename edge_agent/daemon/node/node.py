"""A node's parts put together, and the end of each epoch."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_agent.access.keyring import Keyring
from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.refresh.features import features
from edge_agent.core.refresh.view import View
from edge_agent.daemon.active_policies import ActivePolicies
from edge_agent.daemon.cache.admission import AdmissionController
from edge_agent.daemon.canary.leader import Leader
from edge_agent.daemon.canary.participant import Participant
from edge_agent.daemon.cluster.neighbours import Neighbours
from edge_agent.daemon.cluster.remote_calls import RemoteCalls
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.demand import DemandCounter
from edge_agent.daemon.fetch.singleflight import Flight
from edge_agent.daemon.generation.generation import Generation, Migration
from edge_agent.daemon.log_export import LogExport
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.node.dispatcher import Dispatcher
from edge_agent.daemon.reads.answers import Answer
from edge_agent.daemon.reads.load_shedding import LoadShedder
from edge_agent.daemon.reads.loader import Loader
from edge_agent.daemon.reads.reader import Reader, check_read
from edge_agent.daemon.reads.watches import Watches
from edge_agent.daemon.rollout.rollout import Rollout
from edge_agent.daemon.rollout.trust import check_given_files
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.daemon.runtime.scheduling import let_reads_in
from edge_agent.daemon.storage.request_log import RequestLog
from edge_agent.daemon.topology import Topology
from edge_agent.fleet.fleet import Fleet
from edge_agent.policy.loading import PolicyPair
from edge_agent.v1.uplink_pb2 import RemoteCall, RemoteCallReply

_SHORTEST_SLEEP_SECONDS = 0.001
_LONGEST_SLEEP_SECONDS = 1.0
"""The event loop's timers stand still in a suspend, and a long epoch may end during one."""


class _Seen(NamedTuple):
    """A decision so far, and how long it has taken."""

    view: View
    sampled_at: Floats
    seconds: float

    def with_features(self) -> "_Seen":
        began, view = time.perf_counter(), self.view
        with suppress(Exception):  # the policy then meets the fault itself, and gives way
            view = replace(view, features=features(view))
        return _Seen(view, self.sampled_at, self.seconds + time.perf_counter() - began)


class Node:
    """All of a daemon but its listeners. Everything runs on one event loop, so nothing locks."""

    def __init__(
        self,
        fleet: Fleet,
        number: int,
        policies: PolicyPair,
        clock: Clock,
        *,
        nominal_sizes: bool = False,
    ) -> None:
        check_given_files(fleet.spec.trusted_keys, policies)
        topology = Topology(fleet, number)
        self.clock = clock
        self.metrics = metrics = Metrics()
        self.policies = ActivePolicies(topology.name, policies, metrics)
        self.requests = RequestLog(clock, fleet.nodes[number].request_log_mb)
        self._load_shedder = LoadShedder(metrics.reads)
        self._nominal_sizes = nominal_sizes
        self.topology = topology
        self.counts = DemandCounter(topology, self.epoch_at(clock.now()))
        self._use(self.new_generation(topology))
        self.policies.on_change.append(self._follow_policy)
        self.peers = peers = Peers(topology, self.cache)
        self.rollout = Rollout(lambda: self.topology, self.policies, metrics)
        self.neighbours = Neighbours(topology, clock, self.counts)
        self.watches = Watches(peers.note_watched)
        self._serve_readers()
        remote_calls = RemoteCalls(topology, peers, self._do_remote_call)
        self.dispatcher = Dispatcher(
            topology,
            clock,
            self.cache,
            self.counts,
            peers,
            self.loader,
            self.rollout.distributor,
            remote_calls,
        )
        self.log_export = LogExport(topology, self.requests, remote_calls)
        self.canary_participant = Participant(
            lambda: self.generation, clock, self.policies, metrics
        )
        self.canary_leader = Leader(lambda: self.topology, self.rollout, remote_calls, metrics)
        self.requests.on_reads.append(self.canary_participant.note_reads)
        self.dispatcher.on_request.append(self.canary_participant.note_request)
        self.keyring: Keyring | None = None
        """Under TLS: the credentials that a reload reads again."""
        self.reloading = asyncio.Lock()
        self.on_reload: list[Callable[[], None]] = [
            self.canary_participant.note_reload,
            self.rollout.review,
        ]
        self.on_order: list[Callable[[Ints, Floats], None]] = []
        """Told each epoch of the rows that are to be refreshed, and of every row's score."""
        self._winding_down: dict[asyncio.Task[None], Generation] = {}

    def new_generation(self, topology: Topology) -> Generation:
        """Parts for this node in a fleet, not yet in use."""
        clock, policies, metrics, admission_control = self.clock, self.policies, self.metrics, None
        if topology.capacity:
            admission_control = AdmissionController(
                topology, clock, self.counts, policies, metrics, nominal_sizes=self._nominal_sizes
            )
        return Generation(topology, clock, metrics, policies.smoothing, admission_control)

    def change_generation(self, migration: Migration) -> None:
        """Go on in a reloaded fleet. Whoever awaits must look `topology` and the rest up again."""
        earlier_loader, items = self.loader, migration.items
        migration.carry_out(self.clock.now())
        self._use(migration.new)
        topology = self.topology
        self.requests.size_mb = topology.fleet.nodes[topology.node].request_log_mb
        self.counts.follow(topology, items)
        self.peers.follow(topology, self.cache, items)
        self.neighbours.follow(topology)
        self._serve_readers()
        self.dispatcher.follow(topology, self.cache, self.loader)
        earlier_loader.forward_to(self.loader, items)
        winding_down = asyncio.create_task(migration.old.wind_down())
        self._winding_down[winding_down] = migration.old
        winding_down.add_done_callback(self._winding_down.pop)
        for callback in self.on_reload:
            callback()

    @property
    def is_changing_generation(self) -> bool:
        """Whether those from before a reload are still in use."""
        return bool(self._winding_down)

    def read(
        self, names: list[str], max_age_seconds: float = math.inf, wait_seconds: float = math.inf
    ) -> Awaitable[list[Answer]]:
        """A reader's call, in its turn. Raises `BadInputError`, or `BusyError` if it is shed."""
        check_read(names, max_age_seconds)
        if turn := self._load_shedder.enter(len(names)):
            return self._read_after(turn, names, max_age_seconds, wait_seconds)
        return self.reader.read(names, max_age_seconds, wait_seconds)

    def epoch_at(self, moment: float) -> int:
        """The epoch in which a time on the node's clock lies."""
        return math.floor(
            (moment - self.clock.epoch_origin) / self.topology.fleet.spec.epoch_seconds
        )

    def epoch_ends_at(self) -> float:
        """When the running epoch is due to end."""
        epoch_seconds = self.topology.fleet.spec.epoch_seconds
        return self.clock.epoch_origin + (self.counts.epoch + 1) * epoch_seconds

    def end_epoch(self, epoch: int) -> list[Flight]:
        """Decide as at the end of `epoch`, and begin its refreshes without waiting for them."""
        now = self.clock.now()
        return self.fetcher.refresh(self.order_refreshes(epoch, now), epoch, now)

    def order_refreshes(self, epoch: int, now: float) -> Ints:
        """End `epoch`, and give the rows that are to be refreshed."""
        return self._order(self._observe(epoch, now), now)

    async def run_epochs(self) -> None:
        """End each epoch on time. A node that falls behind decides once, for the latest."""
        while True:
            left = (self.epoch_ends_at() - self.clock.now()) / self.clock.speed
            await asyncio.sleep(min(max(left, _SHORTEST_SLEEP_SECONDS), _LONGEST_SLEEP_SECONDS))
            if (ended := self.epoch_at(self.clock.now()) - 1) >= self.counts.epoch:
                await self._end_epoch_in_steps(ended)

    async def let_go(self) -> None:
        """End the links and the fetches, so that every waiting reader is answered now."""
        for link in self.peers.links.values():
            link.end("this node is stopping")
        for generation in [*self._winding_down.values(), self.generation]:
            await generation.flights.abandon()

    async def close(self) -> None:
        """Drop the connections to sensors and neighbours."""
        await self.canary_leader.close()
        self.canary_participant.close()
        await self.rollout.close()
        await asyncio.gather(self.fetcher.close(), self.neighbours.close(), *self._winding_down)

    async def _end_epoch_in_steps(self, epoch: int) -> None:
        """Reads go on between them, so that none waits for the whole of a large decision."""
        seen = self._observe(epoch, self.clock.now())
        await let_reads_in()
        if seen and self._still_holds(seen) and self.policies.refresh.reads_patterns:
            seen = seen.with_features()
            await let_reads_in()
        now = self.clock.now()
        self.fetcher.refresh(self._order(seen, now), epoch, now)

    def _observe(self, epoch: int, now: float) -> _Seen | None:
        self.metrics.epochs.inc()
        self.metrics.late_epochs.inc(epoch - self.counts.epoch)
        known, own = self.counts.close(epoch + 1)
        if self.topology.fleet.spec.share_demand:
            self.peers.spread_demand(epoch, own)
        self.canary_participant.end_epoch(epoch, now, known, self.peers.links.values())
        if not len(self.planner.items):
            return None
        began = time.perf_counter()
        view = self.planner.observe(epoch, now, known)
        return _Seen(view, self.planner.sampled_at.copy(), time.perf_counter() - began)

    def _still_holds(self, seen: _Seen) -> bool:
        return seen.view.items is self.planner.items

    def _order(self, seen: _Seen | None, now: float) -> Ints:
        """Nothing if a reload has come between, and no item that has had a sample since."""
        if seen is None or not self._still_holds(seen):
            return np.zeros(0, np.int64)
        began = time.perf_counter()
        is_open = self.planner.sampled_at == seen.sampled_at
        scores = np.where(is_open, self.policies.scores(seen.view), 0)
        if self.cache.admission_control:
            self.cache.admission_control.keep_refreshable(scores, now)
        rows = self.planner.order(seen.view.epoch, now, scores)
        self.metrics.decision_seconds.observe(seen.seconds + time.perf_counter() - began)
        for callback in self.on_order:
            callback(rows, scores)
        return rows

    async def _read_after(
        self, turn: Awaitable[None], names: list[str], max_age_seconds: float, wait_seconds: float
    ) -> list[Answer]:
        deadline = time.monotonic() + wait_seconds
        await turn
        return await self.reader.read(names, max_age_seconds, deadline - time.monotonic())

    async def _do_remote_call(self, remote_call: RemoteCall) -> RemoteCallReply:
        if remote_call.HasField("canary"):
            return RemoteCallReply(canary=self.canary_participant.follow(remote_call.canary))
        return RemoteCallReply(log=await self.log_export.next_page(remote_call.log))

    def _follow_policy(self) -> None:
        if self.cache.admission_control:
            self.cache.admission_control.follow_policy()

    def _use(self, generation: Generation) -> None:
        self.generation, self.topology, self.cache = (
            generation,
            generation.topology,
            generation.cache,
        )
        self.planner, self.fetcher = generation.planner, generation.fetcher

    def _serve_readers(self) -> None:
        clock, counts = self.clock, self.counts
        self.loader = loader = Loader(self.generation, clock, counts, self.peers, self.neighbours)
        self.reader = Reader(
            self.generation,
            clock,
            counts,
            self.policies,
            loader,
            self.metrics,
            self.requests,
            self._load_shedder,
        )
        self.watches.follow(self.reader)
