"""What a node's logs share: batches that a thread writes, a bound, and pulls."""

import asyncio
import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from edge_agent.daemon.runtime.clock import Clock, wall_ms
from edge_agent.daemon.runtime.scheduling import paced, wait_at_most
from edge_agent.daemon.storage import log_blocks
from edge_agent.daemon.storage.log_blocks import LogBlock, LogFormat
from edge_agent.daemon.storage.log_segments import Segments
from edge_agent.v1.operator_pb2 import PullLogResponse

BLOCK_ROWS = 4_096
BATCH_ROWS = 50_000
"""So many are written without waiting for the next turn."""
MOST_WAITING_ROWS = 500_000

_WRITE_EVERY_SECONDS = 4.0
_PAGE_ROWS = 1_024
_CLOCK_STEP_MS = 500
_Batch = TypeVar("_Batch")
_log = logging.getLogger(__name__)


class BlockLog(ABC, Generic[_Batch]):
    """A bounded log of timed rows.

    A row only joins a batch. A thread packs and writes it, so a slow disk holds up no one.
    """

    format: ClassVar[LogFormat]

    def __init__(self, clock: Clock, size_mb: float) -> None:
        self.size_mb = size_mb
        """The bound. At 0 nothing is logged."""
        self._clock = clock
        self._segments = Segments(None, self.format)
        self._thread = ThreadPoolExecutor(1, self.format.name.replace(" ", "-"))
        self._run = secrets.randbits(64)
        self._offset_ms = 0
        self._batch = self._empty_batch()
        self._dropped_rows = 0
        self._batch_is_full = asyncio.Event()

    def keep_in(self, folder: Path) -> None:
        """Go on from the log in this folder, and write there. Call it before `writing`."""
        self._segments = Segments(folder, self.format)

    @asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        """Write in batches within this block, and once more at its end."""

        async def write_batches() -> None:
            while True:
                await wait_at_most(self._batch_is_full, _WRITE_EVERY_SECONDS)
                await self.write()

        batches = asyncio.create_task(write_batches())
        try:
            yield
        finally:
            batches.cancel()
            await self.write()

    async def write(self) -> None:
        """Store the rows that are waiting."""
        batch, self._batch = self._batch, self._empty_batch()
        self._batch_is_full.clear()
        if dropped := self._dropped_rows:
            name, rows = self.format.name, self.format.rows
            _log.warning("%s: %d %s came faster than they could be written", name, dropped, rows)
            self._dropped_rows = 0
        loop, offset_ms = asyncio.get_running_loop(), self._wall_offset_ms()
        # A caller that gives up must not take the batch with it.
        await asyncio.shield(
            loop.run_in_executor(self._thread, self._store, batch, offset_ms, loop)
        )

    async def pull(self, node: str) -> AsyncGenerator[PullLogResponse, None]:
        """The log as it is now, oldest first. Later rows and rotation do not disturb it."""
        await self.write()
        blocks, offsets = await asyncio.wrap_future(self._thread.submit(self._snapshot))
        response = PullLogResponse(node=node)
        for done, block in enumerate(blocks, 1):
            times_ms, sensors, details = block.columns(offsets[block.run])
            while sensors:
                free = _PAGE_ROWS - len(response.sensors)
                response.times_ms.extend(times_ms[:free])
                response.sensors.extend(sensors[:free])
                getattr(response, self.format.column).extend(details[:free])
                del times_ms[:free], sensors[:free], details[:free]
                if len(response.sensors) == _PAGE_ROWS or done == len(blocks):
                    response.share_done = done / len(blocks)
                    yield response
                    response = PullLogResponse(node=node)

    @abstractmethod
    def _empty_batch(self) -> _Batch: ...

    @abstractmethod
    def _blocks(self, batch: _Batch, offset_ms: int) -> Iterator[bytes]:
        """The batch as blocks of at most `BLOCK_ROWS`. It runs on the thread."""

    def _wall_offset_ms(self) -> int:
        """It follows only steps, so that two pulls give a row the same time."""
        measured_ms = wall_ms() - round(self._clock.now() * 1000)
        if not self._clock.is_fleet_wide and abs(measured_ms - self._offset_ms) > _CLOCK_STEP_MS:
            self._offset_ms = measured_ms
        return self._offset_ms

    def _store(self, batch: _Batch, offset_ms: int, loop: asyncio.AbstractEventLoop) -> None:
        blocks = list(paced(self._blocks(batch, offset_ms), loop))
        self._segments.add(blocks, int(self.size_mb * 1e6))

    def _snapshot(self) -> tuple[list[LogBlock], dict[int, int]]:
        segments = self._segments.contents()
        blocks = [b for segment in segments for b in log_blocks.decode(*segment, self.format)]
        return blocks, log_blocks.wall_offsets_ms(blocks, {self._run: self._offset_ms})
