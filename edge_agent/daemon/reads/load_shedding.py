"""Overload: reads take turns with the rest of a node's work, and those too many are shed."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from edge_agent.daemon.metrics.reads import ReadMetrics
from edge_agent.errors import BusyError
from edge_agent.limits import MAX_QUEUED_READS, MAX_WAITING_READS

_SLICE_READS = 20_000
"""Some tens of milliseconds of work."""
_PAUSE_SECONDS = 0.001
_MOST_PAUSES = 20


def shed(metrics: ReadMetrics, cause: str) -> BusyError:
    """Count a call that is turned away, and give its error."""
    metrics.shed_calls += 1
    return BusyError(f"the node is overloaded: {cause}; try again shortly")


class LoadShedder:
    """A queue that lets reads through a slice at a time, in order, with a pause between slices.

    gRPC hands over one call in each turn of the event loop, and keeps the rest where nobody can
    count them, health checks among them. So a pause lasts for as long as calls keep coming, which
    moves the backlog here, where it has a bound. Nothing depends on how long reads take, so a
    machine that is merely busy with something else sheds none.
    """

    def __init__(self, metrics: ReadMetrics) -> None:
        self._metrics = metrics
        self._left_of_slice = _SLICE_READS
        self._queue: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._queued_reads = self._waiting_reads = self._arrivals = 0
        self._releasing: asyncio.Task[None] | None = None

    def enter(self, reads: int) -> asyncio.Future[None] | None:
        """What a call must await before it reads, if anything. Raises `BusyError` to shed it."""
        if self._left_of_slice > 0:
            self._left_of_slice -= reads
            return None
        self._arrivals += 1
        if self._queued_reads + reads > MAX_QUEUED_READS:
            raise shed(self._metrics, f"{self._queued_reads:,} reads are queued")
        turn = asyncio.get_running_loop().create_future()
        self._queue.append((reads, turn))
        self._queued_reads += reads
        self._releasing = self._releasing or asyncio.create_task(self._release())
        return turn

    @contextmanager
    def waiting(self, reads: int) -> Iterator[None]:
        """Holds a place for reads that wait for sensors. They keep no cached read out."""
        if self._waiting_reads + reads > MAX_WAITING_READS:
            raise shed(self._metrics, f"{self._waiting_reads:,} reads wait for sensors")
        self._waiting_reads += reads
        try:
            yield
        finally:
            self._waiting_reads -= reads

    async def _release(self) -> None:
        while self._queue:
            await self._pause()
            left = _SLICE_READS
            while self._queue and left > 0:
                reads, turn = self._queue.popleft()
                self._queued_reads -= reads
                if not turn.cancelled():
                    turn.set_result(None)
                    left -= reads
        self._left_of_slice, self._releasing = left, None

    async def _pause(self) -> None:
        # First the slice that was just let through.
        await asyncio.sleep(0)
        for _ in range(_MOST_PAUSES):
            before = self._arrivals
            await asyncio.sleep(_PAUSE_SECONDS)
            if self._arrivals == before:
                return
