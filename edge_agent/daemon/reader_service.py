"""The readers' gRPC API."""

from collections.abc import Sequence
from math import inf
from typing import Any

import grpc

from edge_agent.daemon.node import Node
from edge_agent.errors import BadInputError
from edge_agent.v1 import reader_pb2_grpc
from edge_agent.v1.reader_pb2 import (
    GetReadingRequest,
    GetReadingResponse,
    GetReadingsRequest,
    GetReadingsResponse,
)

Context = grpc.aio.ServicerContext[Any, Any]


class ReaderService(reader_pb2_grpc.ReaderServiceServicer):
    """See `proto/edge_agent/v1/reader.proto`."""

    def __init__(self, node: Node) -> None:
        self._node = node

    async def GetReading(self, request: GetReadingRequest, context: Context) -> GetReadingResponse:
        response = await self._read([request.sensor], request, context)
        return GetReadingResponse(reading=response.readings[0])

    async def GetReadings(
        self, request: GetReadingsRequest, context: Context
    ) -> GetReadingsResponse:
        return await self._read(list(request.sensors), request, context)

    async def _read(
        self,
        names: Sequence[str],
        request: GetReadingRequest | GetReadingsRequest,
        context: Context,
    ) -> GetReadingsResponse:
        node = self._node
        max_age = request.max_age_seconds if request.HasField("max_age_seconds") else inf
        try:
            answers = await node.reader.read(names, max_age, _wait_seconds(context))
        except BadInputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        response, now, epoch = GetReadingsResponse(), node.clock.now(), node.counts.epoch
        add = response.readings.add
        for name, (status, entry, missed, waited) in zip(names, answers, strict=True):
            if entry is None:
                add(sensor=name, status=status, missed=missed)
                continue
            reading = add()
            reading.CopyFrom(entry.message)
            reading.status = status
            reading.age_seconds = max(now - entry.sample.taken_at, 0)
            reading.age_epochs = max(epoch - entry.sample.epoch, 0)
            if missed:
                reading.missed, reading.waited = True, waited
        return response


def _wait_seconds(context: Context) -> float:
    """How long a read may wait, so that a stale answer still arrives before the deadline."""
    left: float | None = context.time_remaining()
    return inf if left is None else max(left - min(max(0.2 * left, 0.05), 0.5), 0)
