"""Sends reads at their times to daemons that keep time by themselves."""

import asyncio
import logging
import time

import numpy as np

from edge_agent.v1.simulation_pb2 import StepRequest
from sim_harness.progress import Progress
from sim_harness.simulation.batches import Batch, in_order
from sim_harness.simulation.cluster import Cluster, together
from sim_harness.simulation.ledger import Ledger
from sim_harness.workload import Workload

_LEAD_SECONDS = 0.25
_REPORT_EVERY_SECONDS = 0.5
_MOST_CALLS = 256
_TOLERATED_LATE_SHARE = 0.05

_log = logging.getLogger(__name__)


class WallClock:
    """Simulated time runs `speed` times as fast as real time. No read waits for an earlier one."""

    def __init__(self, cluster: Cluster, ledger: Ledger, speed: float) -> None:
        self._cluster = cluster
        self._ledger = ledger
        self._speed = speed
        self._epoch_seconds = cluster.fleet.spec.epoch_seconds
        self._origin = 0.0
        self._room = asyncio.Semaphore(_MOST_CALLS)
        self._late_reads = 0

    async def run(self, workload: Workload, progress: Progress) -> None:
        """Play the workload from empty caches."""
        self._origin = time.monotonic() + _LEAD_SECONDS
        await self._cluster.start(self._origin, self._speed)
        try:
            async with asyncio.TaskGroup() as tasks:
                watching = tasks.create_task(self._watch(workload.epochs, progress))
                await self._send(workload, tasks)
                # The last refreshes are ordered as the last epoch ends.
                await self._until(workload.epochs * self._epoch_seconds)
                await asyncio.sleep(_LEAD_SECONDS)
                await watching
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        await self._collect()
        self._ledger.add_events(self._cluster.take_events())
        if self._late_reads > _TOLERATED_LATE_SHARE * self._ledger.reads:
            late = f"{self._late_reads / self._ledger.reads:.0%}"
            _log.warning("%s of the reads took over an epoch to be served; lower --speed", late)

    async def _send(self, workload: Workload, tasks: asyncio.TaskGroup) -> None:
        requests, position = workload.requests, 0
        # Times no finer than the epoch would all race with the refreshes at its start.
        coarse = np.allclose(requests.time, requests.epoch * self._epoch_seconds, rtol=0)
        delay = self._epoch_seconds / 2 if coarse else 0
        for epoch, rows in enumerate(requests.by_epoch(workload.epochs)):
            await self._until(epoch * self._epoch_seconds + delay)
            self._cluster.sensors.epoch = epoch
            for batch in in_order(rows, position, workload.fleet.sensor_item):
                await self._until(batch.time + delay)
                await self._room.acquire()
                tasks.create_task(self._read(batch, batch.time + delay))
            position += int(rows.count.sum())

    async def _read(self, batch: Batch, due: float) -> None:
        self._ledger.add_readings(batch, await self._cluster.read(batch.node, batch.sensors))
        self._late_reads += len(batch.sensors) * (self._now() - due > self._epoch_seconds)
        self._room.release()

    async def _watch(self, epochs: int, progress: Progress) -> None:
        """Show progress, and notice a daemon that dies while nobody reads from it."""
        while (share := self._now() / self._epoch_seconds / epochs) < 1:
            progress("simulating", max(share, 0))
            await self._collect()
            await asyncio.sleep(_REPORT_EVERY_SECONDS)

    async def _collect(self) -> None:
        await together(self._cluster.step(node, StepRequest()) for node in self._cluster.nodes)

    def _now(self) -> float:
        return (time.monotonic() - self._origin) * self._speed

    async def _until(self, moment: float) -> None:
        await asyncio.sleep(max(moment - self._now(), 0) / self._speed)
