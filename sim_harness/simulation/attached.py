"""Synthetic readers for a fleet that is already running."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import grpc

from edge_agent.access.credentials import Credentials, read_credentials
from edge_agent.client.connections import Connection
from edge_agent.rpc.channels import dial_options, target
from edge_agent.rpc.statuses import STATUS_WORDS
from edge_agent.v1.reader_pb2 import GetReadingsRequest, Reading
from edge_agent.v1.reader_pb2_grpc import ReaderServiceStub
from sim_harness.progress import Progress
from sim_harness.simulation.batches import ReadBatch
from sim_harness.simulation.ledger import SimulationTally
from sim_harness.simulation.pacing import Pacer
from sim_harness.simulation.stopping import run_until_stopped
from sim_harness.workload import Workload

if TYPE_CHECKING:
    from edge_agent.v1.reader_pb2_grpc import ReaderServiceAsyncStub

_PATIENCE_SECONDS = 10.0
"""For a node's answer, beyond the time that it may itself wait for a sensor."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReadersFigures:
    """The figures that readers can see. Only the nodes know fetches, energy and cost."""

    requests: int
    epochs: int
    misses: int
    mean_age: float
    waited_share: float
    statuses: dict[str, int]
    unanswered: int
    """Reads whose node was down. They count in no other figure."""


def attach(workloads: Iterator[Workload], certs: Path | None, progress: Progress) -> ReadersFigures:
    """Play one fleet's workloads in turn, until they end, or SIGTERM or Ctrl-C comes."""
    first = next(workloads)
    readers = _Readers(first, read_credentials(certs) if certs else None)
    readers.check_nodes(sorted(set(first.requests.node.tolist())))
    run_until_stopped(readers.play(chain([first], workloads), progress))
    return readers.figures()


class _Readers:
    def __init__(self, workload: Workload, credentials: Credentials | None) -> None:
        self._fleet = fleet = workload.fleet
        self._credentials = credentials
        self._tally = SimulationTally(workload)
        slowest = max((item.timeout_seconds for item in fleet.item_specs), default=0)
        self._timeout_seconds = slowest + _PATIENCE_SECONDS
        self._stubs: list[ReaderServiceAsyncStub] = []
        self._down: set[int] = set()
        self._being_tried: set[int] = set()
        self._statuses = Counter[int]()
        self._epochs = self._unanswered = 0

    def check_nodes(self, nodes: Iterable[int]) -> None:
        """A wrong address or certificate is an error at the start, and not an endless outage."""
        for node in nodes:
            address = self._fleet.grpc_address(node)
            connection = Connection(address, _PATIENCE_SECONDS, self._credentials, has_spare=False)
            with closing(connection), connection.calling():
                connection.ask(connection.reader.GetReadings, GetReadingsRequest())

    async def play(self, workloads: Iterable[Workload], progress: Progress) -> None:
        async with AsyncExitStack() as stack:
            for node in range(len(self._fleet.nodes)):
                channel = await stack.enter_async_context(self._dial(node))
                self._stubs.append(ReaderServiceStub(channel))
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            for workload in workloads:
                async for epoch in Pacer(workload, self._read, time.monotonic()).epochs(tasks):
                    self._epochs += 1
                    progress("reading", epoch / workload.epochs)

    def figures(self) -> ReadersFigures:
        seen = self._tally.outcome().figures
        return ReadersFigures(
            requests=seen.requests,
            epochs=self._epochs,
            misses=seen.misses,
            mean_age=seen.mean_age,
            waited_share=seen.waited_share,
            statuses={word: self._statuses[status] for status, word in STATUS_WORDS.items()},
            unanswered=self._unanswered,
        )

    def _dial(self, node: int) -> grpc.aio.Channel:
        address = self._fleet.grpc_address(node)
        to, options = target(address), dial_options(address)
        if self._credentials:
            return grpc.aio.secure_channel(to, self._credentials.for_channel(), options)
        return grpc.aio.insecure_channel(to, options)

    async def _read(self, batch: ReadBatch) -> None:
        if readings := await self._ask(batch):
            self._tally.add_readings(batch, readings)
            self._statuses.update(reading.status for reading in readings)
        else:
            self._unanswered += len(batch.sensors)

    async def _ask(self, batch: ReadBatch) -> Sequence[Reading]:
        node, name = batch.node, self._fleet.tree.names[batch.node]
        # One call at a time to a node that is down, or a frozen one would hold up all the others.
        if node in self._being_tried:
            return []
        if node in self._down:
            self._being_tried.add(node)
        names = [self._fleet.sensors[sensor].name for sensor in batch.sensors.tolist()]
        try:
            reply = await self._stubs[node].GetReadings(
                GetReadingsRequest(sensors=names), timeout=self._timeout_seconds
            )
        except grpc.aio.AioRpcError as error:
            if node not in self._down:
                self._down.add(node)
                _log.warning("node %r does not answer: %s", name, error.details())
            return []
        finally:
            self._being_tried.discard(node)
        if node in self._down:
            self._down.remove(node)
            _log.warning("node %r answers again", name)
        return list(reply.readings)
