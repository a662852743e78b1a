"""The gRPC API by which the harness moves a daemon's time."""

import asyncio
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
        self._started = True
        if request.speed:
            self._clock.run(request.origin_monotonic, request.speed)
            self._running.set()
            for link in self._peers.links.values():
                link.post()
        elif failed := await self._fetch_all():
            await abort(context, grpc.StatusCode.UNAVAILABLE, f"sensor {failed!r} gave no sample")
        return StartResponse()

    async def Step(self, request: StepRequest, context: Context) -> StepResponse:
        if (request.end_epoch or request.HasField("now")) and (
            self._clock.speed or not self._started
        ):
            await abort(context, grpc.StatusCode.FAILED_PRECONDITION, "not started in lockstep")
        if not isfinite(request.now):
            await abort(context, grpc.StatusCode.INVALID_ARGUMENT, "the time must be finite")
        try:
            await self._step(request)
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
        )

    async def _step(self, request: StepRequest) -> None:
        links = {link.name: link for link in self._peers.links.values()}
        for name, frames in request.wait_for.items():
            if name in links:
                await links[name].applied(frames)
            elif frames:
                raise LinkError(f"{name!r} is not connected")
        self._clock.move_to(request.now)
        if request.end_epoch:
            self._clock.move_to(self._epochs.ends_at())
            if request.defer_refreshes:
                self._deferred = self._epochs.order_refreshes(
                    self._epochs.epoch, self._clock.now()
                ).tolist()
            elif refreshes := self._epochs.end(self._epochs.epoch):
                await asyncio.wait(refreshes)
        while request.make_refreshes and self._deferred:
            rows, fetcher = np.array([self._deferred.pop(0)]), self._current.generation.fetcher
            await asyncio.wait(fetcher.refresh(rows, self._epochs.epoch - 1, self._clock.now()))
        for link in links.values():
            await link.flush()

    async def _fetch_all(self) -> str | None:
        """Bring the node to the replay's starting state. Gives a sensor that failed, if any."""
        generation = self._current.generation
        topology, cache = generation.topology, generation.cache
        rows = range(len(topology.own_items))
        # A bounded cache starts empty, though the unbounded ones behind it start full.
        cache.is_admitting = False
        try:
            for first in rows[::_FIRST_FETCHES_AT_ONCE]:
                some = rows[first : first + _FIRST_FETCHES_AT_ONCE]
                for row, flight in [(row, generation.fetcher.begin(row, -1, 0.0)) for row in some]:
                    if (await outcome_of(flight)).copy is None:
                        return topology.item_name(topology.item_of_row[row])
        finally:
            cache.is_admitting = True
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
