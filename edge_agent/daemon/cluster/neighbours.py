"""The look-ups that neighbours make in each other's caches."""

import asyncio
import logging
from collections.abc import Mapping
from itertools import islice

import grpc

from edge_agent.access.keyring import Keyring, dial_node
from edge_agent.daemon.cluster.codec import NO_SHIFT, RemoteAnswer, Shift, decoded, encoded, key_in
from edge_agent.daemon.demand import DemandCounter
from edge_agent.daemon.events import NodeEvents
from edge_agent.daemon.generation.generation import Current
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.rpc.address import Address
from edge_agent.v1.uplink_pb2 import FetchRequest, PeekRequest, PeekResponse
from edge_agent.v1.uplink_pb2_grpc import UplinkServiceStub

_PEEK_SECONDS = 0.5
_PROBE_EVERY_SECONDS = 1.0
_REQUESTS_AT_ONCE = 256
_RESPONSE_BYTES = 4 * 2**20
_log = logging.getLogger(__name__)

_Waiting = dict[asyncio.Future[RemoteAnswer | None], tuple[int, float]]


class Neighbour:
    """The client of one neighbour.

    One call at a time, for all who wait. After a failure only a probe calls it.
    """

    def __init__(
        self,
        name: str,
        address: Address,
        keyring: Keyring | None,
        clock: Clock,
        counts: DemandCounter,
    ) -> None:
        self._name, self._address, self._keyring = name, address, keyring
        self._clock, self._counts = clock, counts
        self.slack_seconds = 0.0
        self.is_down = False
        self._waiting: _Waiting = {}
        self._due = asyncio.Event()
        self._calling: asyncio.Task[None] | None = None

    async def ask(self, source: int, max_age_seconds: float) -> RemoteAnswer | None:
        """Its sample of the source with this digest, if it holds one that is this young."""
        if self.is_down:
            return None
        self._calling = self._calling or asyncio.create_task(self._call())
        found = asyncio.Future[RemoteAnswer | None]()
        self._waiting[found] = source, max_age_seconds
        self._due.set()
        return await found

    def dismiss(self) -> asyncio.Task[None] | None:
        """Ask it no more. Gives the task that closes its channel."""
        self._mark_down()
        if self._calling:
            self._calling.cancel()
        return self._calling

    async def _call(self) -> None:
        async with dial_node(self._name, self._address, self._keyring) as channel:
            stub = UplinkServiceStub(channel)
            while True:
                await (asyncio.sleep(_PROBE_EVERY_SECONDS) if self.is_down else self._due.wait())
                try:
                    await self._peek(stub, dict(islice(self._waiting.items(), _REQUESTS_AT_ONCE)))
                except grpc.aio.AioRpcError as error:
                    if not self.is_down:
                        cause = error.details() or error.code().name
                        _log.warning("neighbour %r is down: %r", self._name, cause)
                    self._mark_down()
                else:
                    if self.is_down:
                        _log.info("neighbour %r is back", self._name)
                    self.is_down = False
                if not self._waiting:
                    self._due.clear()

    async def _peek(self, stub: UplinkServiceStub, asked: _Waiting) -> None:
        clock = self._clock
        requests = [
            FetchRequest(id=number, source=source, max_age_seconds=max_age_seconds)
            for number, (source, max_age_seconds) in enumerate(asked.values())
        ]
        asked_at, epoch = clock.now(), self._counts.epoch
        # In a simulation a busy machine must not change a decision.
        timeout = None if clock.is_fleet_wide else _PEEK_SECONDS + self.slack_seconds
        response: PeekResponse = await stub.Peek(PeekRequest(wants=requests), timeout=timeout)  # type: ignore[misc]
        # As if it had answered the moment we asked: the whole round trip counts into the age.
        shift = Shift(asked_at - response.now_seconds, epoch - response.epoch)
        replies = {
            reply.id: decoded(reply.samples, clock, NO_SHIFT if clock.is_fleet_wide else shift)
            for reply in response.replies
        }
        for number, found in enumerate(asked):
            self._waiting.pop(found, None)
            if not found.done():
                samples = replies.get(number)
                found.set_result(RemoteAnswer(samples, self._name) if samples else None)

    def _mark_down(self) -> None:
        self.is_down = True
        waiting, self._waiting = self._waiting, {}
        for found in waiting:
            if not found.done():
                found.set_result(None)


class Neighbours:
    """The neighbours that the fleet file gives this node, in its order."""

    def __init__(self, current: Current, events: NodeEvents, counts: DemandCounter) -> None:
        self._current, self._clock, self._counts = current, current.generation.clock, counts
        self._all: Mapping[tuple[str, Address], Neighbour] = {}
        self._keyring: Keyring | None = None
        self._update()
        events.reloaded.subscribe(lambda _: self._update())

    def answer(self, request: PeekRequest) -> PeekResponse:
        """What the cache has for a neighbour. Nothing is fetched, and no other node is asked."""
        topology, cache = self._current.topology, self._current.generation.cache
        now = self._clock.now()
        response, size = PeekResponse(now_seconds=now, epoch=self._counts.epoch), 0
        for asked in islice(request.wants, _REQUESTS_AT_ONCE):
            if (item := topology.item_keyed(key_in(asked))) is None or size > _RESPONSE_BYTES:
                continue
            cache.note_read(item, by_neighbour=True)
            if copy := cache.young_copy(item, asked.max_age_seconds, now):
                samples = encoded(key_in(asked), copy.samples)
                size += response.replies.add(id=asked.id, samples=samples).ByteSize()
        return response

    def dial_with(self, keyring: Keyring | None) -> None:
        """Drop the connections, and make the next with these credentials."""
        for neighbour in self._all.values():
            neighbour.dismiss()
        self._keyring, self._all = keyring, {}
        self._update()

    def _update(self) -> None:
        """Go by the fleet file in force. A neighbour that stays keeps its connection."""
        topology, fleet, earlier = self._current.topology, self._current.topology.fleet, self._all
        keys = [(fleet.tree.names[node], fleet.grpc_address(node)) for node in topology.neighbours]
        self._all = {
            key: earlier.get(key) or Neighbour(*key, self._keyring, self._clock, self._counts)
            for key in keys
        }
        for neighbour in self._all.values():
            neighbour.slack_seconds = topology.neighbour_slack_seconds
        for key in earlier.keys() - self._all.keys():
            earlier[key].dismiss()

    def count_down(self) -> int:
        """How many are passed over until they answer a probe."""
        return sum(neighbour.is_down for neighbour in self._all.values())

    async def ask(self, source: int, max_age_seconds: float) -> RemoteAnswer | None:
        """The sample of the first that holds one this young."""
        for neighbour in self._all.values():
            if found := await neighbour.ask(source, max_age_seconds):
                return found
        return None

    async def close(self) -> None:
        """Drop the connections."""
        if closing := [task for neighbour in self._all.values() if (task := neighbour.dismiss())]:
            await asyncio.wait(closing)
