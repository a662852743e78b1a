"""The runner of a node's shadow. It works on a thread, where it holds up no reader."""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from edge_agent.core.eviction.replacement import ReplacementPolicy
from edge_agent.core.refresh.demand import EpochReads
from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.core.shadow.live_epoch import LiveEpoch, LiveRead, ReadOrigin
from edge_agent.core.shadow.shadow import Block, CandidateError, Shadow, costs
from edge_agent.core.shadow.shadow_node import LiveNode
from edge_agent.core.shadow.verdict import STAGE_BLOCKS
from edge_agent.daemon.canary.holders import Holders
from edge_agent.daemon.cluster.link import Link
from edge_agent.daemon.generation.generation import Generation
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.v1.uplink_pb2 import ENDING_FAILED, ENDING_LEFT, Ending

_MOST_WAITING = 2_000_000
"""Reads, and rows of epochs, that the shadow has yet to run."""


class ShadowRunner:
    """A shadow, its input and its thread. It calls `on_fault` if the shadow cannot go on."""

    def __init__(
        self,
        generation: Generation,
        refresh: RefreshPolicy,
        candidate: RefreshPolicy | ReplacementPolicy,
        now: float,
        block_epochs: int,
        metrics: Metrics,
        on_fault: Callable[[Ending.ValueType, str], None],
    ) -> None:
        self._topology, self._planner = generation.topology, generation.planner
        self._admission_control = generation.cache.admission_control
        fleet, admission_control = self._topology.fleet, self._admission_control
        live = LiveNode(
            self._planner,
            refresh,
            admission_control.store if admission_control else None,
            fleet.prices,
            fleet.items.lifetime_seconds,
            admission_control.likely_size_bytes if admission_control else fleet.size_bytes,
            self._miss_price,
        )
        self._shadow = Shadow(live, now, candidate, block_epochs)
        self._metrics, self._on_fault = metrics, on_fault
        self._holders = (
            Holders(self._topology) if fleet.is_bounded and len(live.planner.items) else None
        )
        self._asked_for = np.zeros(len(self._planner.items))
        self.blocks: list[Block] = []
        self.last_offers = dict(admission_control.store.held) if admission_control else {}
        self._calls: list[tuple[float, list[str]]] = []
        self._requests: list[LiveRead] = []
        self._reads = self._waiting = 0
        self._thread = ThreadPoolExecutor(1, "shadow")
        self._is_closed = False

    def note_reads(self, now: float, sensors: list[str]) -> None:
        """This node's readers have asked for these."""
        self._calls.append((now, sensors))
        self._count(len(sensors))

    def note_request(self, now: float, item: int) -> None:
        """Another node has asked for the item."""
        if self._topology.owns(item):
            self._asked_for[self._topology.row_of(item)] += 1
        if self._admission_control:  # without a store, the shared counts say all the rest
            lifetime_seconds = self._topology.fleet.items.lifetime_seconds.item(item)
            self._requests.append(LiveRead(now, item, lifetime_seconds, ReadOrigin.NODE))
            self._count(1)

    def end_epoch(self, number: int, now: float, known: EpochReads, links: Iterable[Link]) -> None:
        """Hand the epoch to the thread."""
        planner, limiter = self._planner, self._planner.limiter
        samples = planner.sampled_epoch.copy(), planner.sampled_at.copy()
        spent_j = float(limiter.budgets.spent_j.sum())
        epoch = LiveEpoch(
            number,
            now,
            self._requests,
            known,
            limiter.failures > 0,
            *samples,
            spent_j,
            self._admission_control.epochs_per_read() if self._admission_control else 0.0,
        )
        if self._holders:
            epoch = epoch._replace(holders=self._holders.count(links), requests=self._asked_for)
            self._asked_for = np.zeros(len(planner.items))
        calls, size = self._calls, self._reads + len(planner.items)
        self._calls, self._requests, self._reads = [], [], 0
        self._waiting += size
        running = asyncio.get_running_loop().run_in_executor(self._thread, self._run, epoch, calls)
        running.add_done_callback(lambda done: self._take(done, size))
        self._count(0)

    def close(self) -> None:
        """Drop what has not been run."""
        self._is_closed = True
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._metrics.shadow_cost.clear()

    def _count(self, reads: int) -> None:
        self._reads += reads
        if self._waiting + self._reads > _MOST_WAITING:
            self._on_fault(ENDING_LEFT, "its shadow cannot keep up with its reads")

    def _miss_price(self, item: int) -> float:
        """Another node's item costs what it last did, since that depends on who held it."""
        assert self._admission_control
        last = None if self._topology.owns(item) else self.last_offers.get(item)
        return last.miss_price if last else self._admission_control.miss_price(item)

    def _run(self, epoch: LiveEpoch, calls: list[tuple[float, list[str]]]) -> list[Block]:
        if len(self._shadow.blocks) < STAGE_BLOCKS:
            fleet, item_of = self._topology.fleet, self._topology.item_of_sensor
            reads = [
                LiveRead(time, item_of[sensor], fleet.sensor_lifetime_seconds.item(sensor))
                for time, names in calls
                for sensor in map(fleet.sensor_number.__getitem__, names)
            ]
            if epoch.reads:
                reads = sorted([*reads, *epoch.reads], key=lambda read: read.time)
            self._shadow.advance(epoch._replace(reads=reads))
        return self._shadow.blocks.copy()

    def _take(self, done: "asyncio.Future[list[Block]]", size: int) -> None:
        self._waiting -= size
        error = None if done.cancelled() else done.exception()
        if self._is_closed:
            return
        if isinstance(error, CandidateError):
            self._on_fault(ENDING_FAILED, str(error))
        elif error:
            self._on_fault(ENDING_LEFT, f"the shadow of its own policy failed: {error}")
        elif len(blocks := done.result()) > len(self.blocks):
            self.blocks = blocks
            for label, cost in zip(("current", "candidate"), costs(blocks), strict=True):
                self._metrics.shadow_cost.labels(label).set(cost.mean())
