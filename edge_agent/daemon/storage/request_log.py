"""The reads that a node has answered, by sensor name, for `freshedge log pull`."""

import asyncio
import logging
import secrets
from collections.abc import AsyncGenerator, AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent.daemon.runtime.clock import Clock, wall_ms
from edge_agent.daemon.runtime.scheduling import paced, wait_at_most
from edge_agent.daemon.storage import log_blocks
from edge_agent.daemon.storage.log_segments import Segments
from edge_agent.v1.operator_pb2 import PullLogResponse

_WRITE_EVERY_SECONDS = 4.0
_BLOCK_READS = 4_096
_PAGE_ROWS = 1_024
_BATCH_READS = 50_000
_MOST_WAITING_READS = 500_000
_CLOCK_STEP_MS = 500
_log = logging.getLogger(__name__)


class _Batch(NamedTuple):
    """Flat lists, which give the garbage collector nothing to visit."""

    times: list[float]
    counts: list[int]
    """Of each call's reads."""
    sensors: list[str]


class RequestLog:
    """A node's log of reads.

    A read only joins a list. A thread packs and writes it, so a slow disk holds up no one.
    """

    def __init__(self, clock: Clock, size_mb: float) -> None:
        self.size_mb = size_mb
        """The bound. At 0 nothing is logged."""
        self._clock = clock
        self._segments = Segments(None)
        self._thread = ThreadPoolExecutor(1, "request-log")
        self._run = secrets.randbits(64)
        self._offset_ms = 0
        self._batch = _Batch([], [], [])
        self._dropped_reads = 0
        self._batch_is_full = asyncio.Event()

    def record(self, now: float, sensors: list[str]) -> None:
        """Note one call's reads. The caller leaves out names that the fleet lacks."""
        if not (sensors and self.size_mb):
            return
        times, counts, waiting = self._batch
        if len(waiting) >= _MOST_WAITING_READS:
            self._dropped_reads += len(sensors)
            return
        times.append(now)
        counts.append(len(sensors))
        waiting += sensors
        if len(waiting) >= _BATCH_READS:
            self._batch_is_full.set()

    def keep_in(self, folder: Path) -> None:
        """Go on from the log in this folder, and write there. Call it before `writing`."""
        self._segments = Segments(folder)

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
        """Store the reads that are waiting."""
        batch, self._batch = self._batch, _Batch([], [], [])
        self._batch_is_full.clear()
        if dropped := self._dropped_reads:
            _log.warning("request log: %d reads came faster than they could be written", dropped)
            self._dropped_reads = 0
        loop, offset_ms = asyncio.get_running_loop(), self._wall_offset_ms()
        # A caller that gives up must not take the batch with it.
        await asyncio.shield(
            loop.run_in_executor(self._thread, self._store, batch, offset_ms, loop)
        )

    async def pull(self, node: str) -> AsyncGenerator[PullLogResponse, None]:
        """The log as it is now, oldest first. Later reads and rotation do not disturb it."""
        await self.write()
        blocks, offsets = await asyncio.wrap_future(self._thread.submit(self._snapshot))
        response = PullLogResponse(node=node)
        for done, block in enumerate(blocks, 1):
            times_ms, sensors, counts = block.columns(offsets[block.run])
            while counts:
                free = _PAGE_ROWS - len(response.counts)
                response.times_ms.extend(times_ms[:free])
                response.sensors.extend(sensors[:free])
                response.counts.extend(counts[:free])
                del times_ms[:free], sensors[:free], counts[:free]
                if len(response.counts) == _PAGE_ROWS or done == len(blocks):
                    response.share_done = done / len(blocks)
                    yield response
                    response = PullLogResponse(node=node)

    def _wall_offset_ms(self) -> int:
        """It follows only steps, so that two pulls give a read the same time."""
        measured_ms = wall_ms() - round(self._clock.now() * 1000)
        if not self._clock.is_fleet_wide and abs(measured_ms - self._offset_ms) > _CLOCK_STEP_MS:
            self._offset_ms = measured_ms
        return self._offset_ms

    def _store(self, batch: _Batch, offset_ms: int, loop: asyncio.AbstractEventLoop) -> None:
        times, counts, sensors = batch
        times_ms = np.floor(1000 * np.array(times)).astype(np.int64).repeat(counts)
        firsts = paced(range(0, len(sensors), _BLOCK_READS), loop)
        parts = (slice(first, first + _BLOCK_READS) for first in firsts)
        blocks = [log_blocks.encode(times_ms[p], sensors[p], self._run, offset_ms) for p in parts]
        self._segments.add(blocks, int(self.size_mb * 1e6))

    def _snapshot(self) -> tuple[list[log_blocks.LogBlock], dict[int, int]]:
        blocks = [b for segment in self._segments.contents() for b in log_blocks.decode(*segment)]
        return blocks, log_blocks.wall_offsets_ms(blocks, {self._run: self._offset_ms})
