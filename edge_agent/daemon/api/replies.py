"""The bound on the replies that readers have yet to take, over HTTP and gRPC together."""

import asyncio
from contextlib import suppress
from math import inf
from typing import Protocol, Self

from edge_agent.daemon.api.tcp import Progress
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.daemon.reads.load_shedding import shed
from edge_agent.limits import SMALL_MESSAGE_BYTES, ConnectionLimits

_MAX_WAITING_REPLIES = 256
_COPIES_OF_A_PAGE = 3
"""A page of a listing is also held as objects."""


class Recipient(Protocol):
    """The connection on which a reply goes."""

    def taken_bytes(self) -> int | None:
        """A count that grows while the peer takes bytes, or None if there is none to be had."""

    def reset(self) -> None:
        """Close the connection, and discard what is unsent."""


class UnsentReply:
    """A reply's share of the budget, until it is released or its `with` block ends."""

    def __init__(self, budget: "ReplyBudget", recipient: Recipient, *, expires: bool) -> None:
        self._budget, self.recipient, self.expires = budget, recipient, expires
        self.size_bytes = 0
        self.progress = Progress()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self, *_: object) -> None:
        """It may be called again, and as a task's callback."""
        self._budget.release(self)

    async def next_page(self, size_bytes: int) -> None:
        """For a listing, which counts as its largest page. Only its first page can be shed."""
        size_bytes *= _COPIES_OF_A_PAGE
        if not self.size_bytes:
            await self._budget.admit(size_bytes)
        self._budget.grow(self, size_bytes)
        self.progress.restart()


class ReplyBudget:
    """The byte budget of unsent replies.

    Admits large replies while there is space, and resets the connections that take none.
    """

    def __init__(self, metrics: Metrics, limits: ConnectionLimits) -> None:
        self._metrics, self._limits = metrics, limits
        self._unsent: set[UnsentReply] = set()
        self._size_bytes = self._waiting = 0
        self._changed = asyncio.Event()
        metrics.unsent_reply_bytes.set_function(lambda: self._size_bytes)

    def fits(self, size_bytes: int) -> bool:
        """A reply must leave space for one as large, so that it keeps no smaller one out."""
        if size_bytes <= SMALL_MESSAGE_BYTES or not self._size_bytes:
            return True
        most = self._limits.unsent_reply_bytes
        return self._size_bytes + size_bytes + min(size_bytes, most // 4) <= most

    async def admit(self, size_bytes: int, wait_seconds: float = inf) -> None:
        """Wait a little for space, or raise `BusyError`. Call `hold` before the next `await`."""
        if not self._free_space(size_bytes) and self._waiting < _MAX_WAITING_REPLIES:
            self._waiting += 1
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(wait_seconds, self._limits.room_seconds)):
                        await self.wait_until_fits(size_bytes)
            finally:
                self._waiting -= 1
        if not self.fits(size_bytes):
            cause = f"{self._size_bytes:,} bytes of replies wait for their readers"
            raise shed(self._metrics.reads, cause)

    async def wait_until_fits(self, size_bytes: int) -> None:
        """However long it takes."""
        while not self._free_space(size_bytes):
            self._changed.clear()
            await self._changed.wait()

    def hold(self, size_bytes: int, recipient: Recipient, *, expires: bool = True) -> UnsentReply:
        """Count a reply. Unless it `expires`, it may stall until its space is needed."""
        self._unsent.add(reply := UnsentReply(self, recipient, expires=expires))
        self.grow(reply, size_bytes)
        return reply

    def grow(self, reply: UnsentReply, size_bytes: int) -> None:
        """Count at least so many bytes for a reply that is held."""
        if reply in self._unsent and size_bytes > reply.size_bytes:
            self._size_bytes += size_bytes - reply.size_bytes
            reply.size_bytes = size_bytes

    def release(self, reply: UnsentReply) -> None:
        """Count it no more."""
        if reply in self._unsent:
            self._unsent.remove(reply)
            self._size_bytes -= reply.size_bytes
            self._changed.set()

    async def keep_checking(self) -> None:
        """Follow each reply's progress, and end those that have stalled, until cancelled."""
        while True:
            await asyncio.sleep(seconds := self._limits.yield_seconds / 10)
            for reply in [each for each in self._unsent if each.progress.stalled_seconds > seconds]:
                if (taken_bytes := reply.recipient.taken_bytes()) is None:
                    reply.progress.restart()
                    continue
                reply.progress.note(taken_bytes)
                if reply.expires and reply.progress.stalled_seconds > self._limits.stall_seconds:
                    self._end(reply)
            self._changed.set()

    def _free_space(self, size_bytes: int) -> bool:
        """End the longest stalled, if they have had their time. Gives whether there is space."""
        while not self.fits(size_bytes):
            longest = max(self._unsent, key=lambda reply: reply.progress.stalled_seconds)
            if longest.progress.stalled_seconds < self._limits.yield_seconds:
                return False
            self._end(longest)
        return True

    def _end(self, reply: UnsentReply) -> None:
        self._metrics.dropped_connections["stalled"].inc()
        reply.recipient.reset()
        reply.release()
