"""The readers' gRPC API."""

from collections.abc import AsyncIterator, Iterable, Sequence
from math import inf
from typing import Any

import grpc

from edge_agent.daemon.health import health_pages
from edge_agent.daemon.node import Node
from edge_agent.daemon.reads import Answer, wait_within
from edge_agent.errors import BadInputError, BusyError
from edge_agent.statuses import HEALTH_WORDS
from edge_agent.v1 import reader_pb2_grpc
from edge_agent.v1.reader_pb2 import (
    TIER_SENSOR,
    GetReadingRequest,
    GetReadingResponse,
    GetReadingsRequest,
    GetReadingsResponse,
    ListSensorsRequest,
    ListSensorsResponse,
    WatchRequest,
    WatchResponse,
)

Context = grpc.aio.ServicerContext[Any, Any]

_HEALTH_OF_WORD = {word: health for health, word in HEALTH_WORDS.items()}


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

    async def Watch(self, requests: AsyncIterator[WatchRequest], context: Context) -> None:  # type: ignore[override]
        # No generator, which would keep a departed reader's place until it was collected.
        requests = aiter(requests)
        request = await anext(requests, WatchRequest())
        try:
            async with self._node.watches.opened(request.sensors, _max_age(request)) as watch:
                is_asking = True
                while not context.done():
                    response = WatchResponse()
                    self._fill(response, (await watch.take()).items())
                    await context.write(response)
                    is_asking = is_asking and await anext(requests, None) is not None
        except BadInputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        except BusyError as error:
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, str(error))

    async def ListSensors(
        self, request: ListSensorsRequest, context: Context
    ) -> AsyncIterator[ListSensorsResponse]:
        async for page in health_pages(self._node):
            response = ListSensorsResponse()
            for sensor in page:
                fields = sensor._asdict()
                fields["health"] = _HEALTH_OF_WORD[sensor.health]
                response.sensors.add(**fields)
            yield response

    async def _read(
        self,
        names: Sequence[str],
        request: GetReadingRequest | GetReadingsRequest,
        context: Context,
    ) -> GetReadingsResponse:
        left: float | None = context.time_remaining()
        wait_seconds = inf if left is None else wait_within(left)
        try:
            answers = await self._node.reader.read(names, _max_age(request), wait_seconds)
        except BadInputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        response = GetReadingsResponse()
        self._fill(response, zip(names, answers, strict=True))
        return response

    def _fill(
        self, response: GetReadingsResponse | WatchResponse, answers: Iterable[tuple[str, Answer]]
    ) -> None:
        now, epoch, add = self._node.clock.now(), self._node.counts.epoch, response.readings.add
        for name, (status, entry, missed, tier, answered_by) in answers:
            if entry is None:
                add(sensor=name, status=status, missed=missed)
                continue
            reading = add()
            reading.CopyFrom(entry.message)
            reading.status, reading.tier = status, tier
            reading.age_seconds = max(now - entry.sample.taken_at, 0)
            reading.age_epochs = max(epoch - entry.sample.epoch, 0)
            if missed:
                reading.missed, reading.waited = True, tier == TIER_SENSOR
                reading.answered_by = answered_by


def _max_age(request: GetReadingRequest | GetReadingsRequest | WatchRequest) -> float:
    return request.max_age_seconds if request.HasField("max_age_seconds") else inf
