"""One end of the stream between a child and its parent. Both ends are alike."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Protocol

from edge_agent.daemon.cache import Cache
from edge_agent.daemon.clock import Clock
from edge_agent.daemon.flights import Outcome
from edge_agent.daemon.offset import Offset
from edge_agent.daemon.outbox import Outbox
from edge_agent.daemon.place import Place
from edge_agent.v1.uplink_pb2 import FETCH_OUTCOME_FAILED, FetchRequest, Frame, Hello

PROTOCOL = 1
_HEARTBEAT_SECONDS = 10
"""An empty frame this often keeps the neighbour's bound on the clocks' offset tight."""


class LinkError(Exception):
    """The link is down, or could not be made, for the reason in the message."""


class Stream(Protocol):
    """Frames to and from a neighbour. Both calls raise `LinkError` once it has ended."""

    async def read(self) -> Frame: ...

    async def write(self, frame: Frame) -> None: ...


def hello(place: Place, clock: Clock) -> Frame:
    """The first frame of each end."""
    greeting = Hello(protocol=PROTOCOL, node=place.name, epoch_origin_seconds=clock.epoch_origin)
    return Frame(sent_at_seconds=clock.now(), hello=greeting)


class Link:
    """Lives from the exchange of hellos until the stream ends."""

    def __init__(
        self, place: Place, clock: Clock, cache: Cache, stream: Stream, greeting: Frame
    ) -> None:
        self._place, self._clock, self._cache, self._stream = place, clock, cache, stream
        self.name = greeting.hello.node
        self.node = place.fleet.tree.number[self.name]
        self.outbox = Outbox()
        self.frames_sent = self._frames_applied = 1
        self._epoch_origin = greeting.hello.epoch_origin_seconds
        self._offset = Offset()
        self._offset.observe(greeting.sent_at_seconds, clock.now())
        self._writing = asyncio.Lock()
        self._due, self._progress = asyncio.Event(), asyncio.Event()
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._request_ids = itertools.count()
        self._awaited: dict[int, asyncio.Future[Outcome]] = {}

    async def run(self, apply: Callable[["Link", Frame], None]) -> str:
        """Send and receive until the link ends, and give the reason."""
        loops = [self._receive(apply), self._send()]
        tasks = [asyncio.create_task(self._or_end(loop)) for loop in loops]
        try:
            return await asyncio.shield(self._ended)
        finally:
            self.end("the stream was closed")
            for task in tasks:
                task.cancel()

    def follow(self, place: Place, cache: Cache, items: Mapping[int, int]) -> None:
        """Go on in a reloaded fleet, given the items' new numbers."""
        self._place, self._cache = place, cache
        self.node = place.fleet.tree.number[self.name]
        self.outbox.renumber(items)

    def end(self, reason: str) -> None:
        """Take the link down, and fail whatever waits on it."""
        if not self._ended.done():
            self._ended.set_result(reason)
        self._progress.set()
        for request_id in self._awaited:
            self._settle(request_id, FETCH_OUTCOME_FAILED)

    def post(self, *, urgent: bool = False) -> None:
        """Have the outbox sent. In lockstep, what no reader waits for stays until `flush`."""
        if urgent or self._clock.speed:
            self._due.set()

    async def flush(self) -> None:
        """Send what is in the outbox."""
        async with self._writing:
            if self.outbox:
                outbox, self.outbox = self.outbox, Outbox()
                for frame in outbox.frames(self._place, self._cache, *self._offsets()):
                    await self._write(frame)

    async def applied(self, frames: int) -> None:
        """Wait until this many of the neighbour's frames have been applied."""
        while self._frames_applied < frames:
            if self._ended.done():
                raise LinkError(self._ended.result())
            self._progress.clear()
            await self._progress.wait()

    async def ask(self, sensor: str, max_age_seconds: float, timeout_seconds: float) -> Outcome:
        """Have the neighbour get a sample of a sensor that lies behind it."""
        if self._ended.done():
            return FETCH_OUTCOME_FAILED
        request_id = next(self._request_ids)
        reply = self._awaited[request_id] = asyncio.Future[Outcome]()
        self.outbox.fetch_requests[sensor] = FetchRequest(
            id=request_id, sensor=sensor, max_age_seconds=max_age_seconds
        )
        self.post(urgent=True)
        try:
            return await asyncio.wait_for(reply, timeout_seconds)
        except TimeoutError:
            return FETCH_OUTCOME_FAILED
        finally:
            del self._awaited[request_id]

    def _settle(self, request_id: int, outcome: Outcome) -> None:
        reply = self._awaited.get(request_id)
        if reply and not reply.done():
            reply.set_result(outcome)

    def _offsets(self) -> tuple[float, int]:
        """What to add to our times and epochs to get the neighbour's."""
        clock = self._clock
        if clock.is_fleet_wide:
            return 0.0, 0
        seconds = self._offset.seconds(clock.now())
        apart = clock.epoch_origin + seconds - self._epoch_origin
        return seconds, round(apart / self._place.fleet.spec.epoch_seconds)

    async def _write(self, frame: Frame) -> None:
        frame.sent_at_seconds = self._clock.now()
        self.frames_sent += 1
        await self._stream.write(frame)

    async def _or_end(self, loop: Awaitable[None]) -> None:
        try:
            await loop
        except LinkError as error:
            self.end(str(error))
        except Exception as error:  # a frame that cannot be handled costs the link, not the node
            self.end(f"a frame could not be handled: {error!r}")

    async def _receive(self, apply: Callable[["Link", Frame], None]) -> None:
        while True:
            frame = await self._stream.read()
            self._offset.observe(frame.sent_at_seconds, self._clock.now())
            apply(self, frame)
            for reply in frame.fetch_replies:
                self._settle(reply.id, reply.outcome)
            self._frames_applied += 1
            self._progress.set()

    async def _send(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(
                    None if self._clock.is_fleet_wide else _HEARTBEAT_SECONDS
                ):
                    await self._due.wait()
            if self._due.is_set():
                self._due.clear()
                await self.flush()
            else:
                async with self._writing:
                    await self._write(Frame())
