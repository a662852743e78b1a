"""The gRPC API by which the harness moves a daemon's time."""

import asyncio
from bisect import bisect_left
from collections.abc import Sequence
from math import isfinite

import grpc
import numpy as np

from edge_agent.core.eviction.replacement import Offer
from edge_agent.core.eviction.store import Admission
from edge_agent.daemon.cluster.link import LinkError
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.events import NodeEvents
from edge_agent.daemon.fetch.singleflight import outcome_of
from edge_agent.daemon.generation.generation import Current
from edge_agent.daemon.node.epochs import EpochLoop
from edge_agent.daemon.runtime.clock import SimulatedClock
from edge_agent.rpc.abort import Context, abort
from edge_agent.v1 import simulation_pb2_grpc
from edge_agent.v1.simulation_pb2 import (
    ACTION_BYPASS,
    ACTION_EVICT,
    ACTION_FETCH,
    ACTION_RECEIVE,
    ACTION_REFRESH,
    Action,
    Event,
    StartRequest,
    StartResponse,
    StepRequest,
    StepResponse,
)

_FIRST_FETCHES_AT_ONCE = 32


class SimulationService(simulation_pb2_grpc.SimulationServiceServicer):
    """The service of `proto/edge_agent/v1/simulation.proto`."""

    def __init__(
        self, current: Current, events: NodeEvents, epochs: EpochLoop, peers: Peers
    ) -> None:
        clock = current.generation.clock
        assert isinstance(clock, SimulatedClock)
        self._current, self._clock, self._epochs, self._peers = current, clock, epochs, peers
        self._started = False
        self._running = asyncio.Event()
        self._events: list[Event] = []
        self._deferred: list[int] = []
        events.fetch_charged.subscribe(self._note_fetch)
        events.offered.subscribe(self._note_admission)
        if current.topology.fleet.is_bounded:
            events.received.subscribe(lambda item: self._note(item, ACTION_RECEIVE))

    async def run_epochs(self) -> None:
        """Run the node's epochs once it is started at a speed. In lockstep that never comes."""
        await self._running.wait()
        await self._epochs.run()

    async def Start(self, request: StartRequest, context: Context) -> StartResponse:
        if self._started:
            await abort(context, grpc.StatusCode.FAILED_PRECONDITION, "already started")
        if not (request.speed >= 0 and isfinite(request.speed + request.origin_monotonic)):
            cause = "the speed must be 0 or more, and both it and the origin finite"
            await abort(context, grpc.StatusCode.INVALID_ARGUMENT, cause)
        if not isfinite(request.history_start_seconds):
            await abort(context, grpc.StatusCode.INVALID_ARGUMENT, "the start must be finite")
        self._started = True
        if request.speed:
            self._clock.run(request.origin_monotonic, request.speed)
            self._running.set()
            for link in self._peers.links.values():
                link.post()
        elif request.HasField("history_start_seconds"):
            schedule = self._current.generation.planner.schedule
            schedule.origin = -request.history_start_seconds
            schedule.await_first_sample(np.flatnonzero(schedule.has_goal))
        elif failed := await self._fetch_all():
            await _refuse_failed(context, failed)
        return StartResponse()

    async def Step(self, request: StepRequest, context: Context) -> StepResponse:
        if (request.end_epoch or request.first_samples or request.HasField("now")) and (
            self._clock.speed or not self._started
        ):
            await abort(context, grpc.StatusCode.FAILED_PRECONDITION, "not started in lockstep")
        if not isfinite(request.now):
            await abort(context, grpc.StatusCode.INVALID_ARGUMENT, "the time must be finite")
        topology = self._current.topology
        items = [topology.item_named(name) for name in request.first_samples]
        rows = {
            topology.row_of(item): None
            for item in items
            if item is not None and topology.owns(item)
        }
        if len(rows) < len(items):
            cause = "first_samples must name different sources of this node"
            await abort(context, grpc.StatusCode.INVALID_ARGUMENT, cause)
        try:
            if failed := await self._step(request, list(rows)):
                await _refuse_failed(context, failed)
        except LinkError as error:
            await abort(context, grpc.StatusCode.UNAVAILABLE, f"a link is down: {error}")
        events, self._events = self._events, []
        sent = {link.name: link.frames_sent for link in self._peers.links.values()}
        return StepResponse(
            frames_sent=sent,
            peers=sent,
            events=events,
            epoch=self._epochs.epoch,
            deferred_refreshes=len(self._deferred),
            next_order_epoch=self._next_order_epoch(request.look_ahead_to_epoch),
            promises=self._promises() if request.report_promises else None,
        )

    async def _step(self, request: StepRequest, first_rows: list[int]) -> str | None:
        """Gives a sensor whose first sample failed, if any."""
        links = {link.name: link for link in self._peers.links.values()}
        for name, frames in request.wait_for.items():
            if name in links:
                await links[name].applied(frames)
            elif frames:
                raise LinkError(f"{name!r} is not connected")
        self._clock.move_to(request.now)
        if request.end_epoch:
            epoch = max(self._epochs.epoch, request.skip_to_epoch)
            self._clock.move_to(self._end_of(epoch))
            if request.defer_refreshes:
                self._deferred = self._epochs.order_refreshes(epoch, self._clock.now()).tolist()
            elif refreshes := self._epochs.end(epoch):
                await asyncio.wait(refreshes)
        while request.make_refreshes and self._deferred:
            rows, fetcher = np.array([self._deferred.pop(0)]), self._current.generation.fetcher
            await asyncio.wait(fetcher.refresh(rows, self._epochs.epoch - 1, self._clock.now()))
        failed = await self._fetch_free(first_rows)
        for link in links.values():
            await link.flush()
        return failed

    def _end_of(self, epoch: int) -> float:
        return (epoch + 1) * self._current.topology.fleet.spec.epoch_seconds

    def _next_order_epoch(self, stop: int) -> int:
        """What is due stays due, and a limit that has opened stays open, so halving finds it."""
        planner, first = self._current.generation.planner, self._epochs.epoch
        if planner.schedule.is_empty:
            return max(first, stop)

        def orders(epoch: int) -> bool:
            now = self._end_of(epoch)
            due = np.flatnonzero(planner.schedule.is_due(now))
            return bool(len(due) and planner.limiter.is_open(due, now).any())

        return first + bisect_left(range(first, stop), True, key=orders)

    def _promises(self) -> dict[str, int]:
        tracking, specs = self._current.generation.tracking, self._current.topology.fleet.sensors
        names = [specs[number].name for number in tracking.sensors.sensor]
        return dict(
            zip(names, tracking.tracker.promises(np.arange(len(names))).tolist(), strict=True)
        )

    async def _fetch_all(self) -> str | None:
        """Bring the node to the replay's starting state. Gives a sensor that failed, if any."""
        cache = self._current.generation.cache
        # A bounded cache starts empty, though the unbounded ones behind it start full.
        cache.is_admitting = False
        try:
            return await self._fetch_free(range(len(self._current.topology.own_items)))
        finally:
            cache.is_admitting = True

    async def _fetch_free(self, rows: Sequence[int]) -> str | None:
        """Fetch as if ordered at the last epoch's end. Gives the first sensor that failed."""
        topology, fetcher = self._current.topology, self._current.generation.fetcher
        epoch, now = self._epochs.epoch - 1, self._clock.now()
        for first in range(0, len(rows), _FIRST_FETCHES_AT_ONCE):
            some = rows[first : first + _FIRST_FETCHES_AT_ONCE]
            for row, flight in [(row, fetcher.begin(row, epoch, now)) for row in some]:
                if (await outcome_of(flight)).copy is None:
                    return topology.item_name(topology.item_of_row[row])
        return None

    def _note_fetch(self, item: int, epoch: int, on_demand: bool) -> None:
        self._note(item, ACTION_FETCH if on_demand else ACTION_REFRESH, epoch)

    def _note_admission(self, offer: Offer, admission: Admission) -> None:
        for victim in admission.evicted:
            self._note(victim, ACTION_EVICT)
        if not admission.admitted:
            self._note(offer.item, ACTION_BYPASS)

    def _note(self, item: int, action: Action.ValueType, epoch: int | None = None) -> None:
        epoch = self._epochs.epoch if epoch is None else epoch
        self._events.append(
            Event(sensor=self._current.topology.item_name(item), epoch=epoch, action=action)
        )


async def _refuse_failed(context: Context, sensor: str) -> None:
    await abort(context, grpc.StatusCode.UNAVAILABLE, f"sensor {sensor!r} gave no sample")
