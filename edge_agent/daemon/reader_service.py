"""The readers' gRPC API. See `proto/edge_agent/v1/reader.proto`."""

from collections.abc import AsyncIterator, Iterable
from math import inf
from typing import Any, NoReturn

import grpc

from edge_agent.daemon.encodings import as_protobuf
from edge_agent.daemon.health import health_pages
from edge_agent.daemon.node import Node
from edge_agent.daemon.reads import Answer, wait_within
from edge_agent.errors import BadInputError, BusyError
from edge_agent.statuses import HEALTH_WORDS
from edge_agent.v1.reader_pb2 import (
    GetReadingRequest,
    GetReadingsRequest,
    ListSensorsRequest,
    ListSensorsResponse,
    WatchRequest,
)

Context = grpc.aio.ServicerContext[Any, Any]

_HEALTH_OF_WORD = {word: health for health, word in HEALTH_WORDS.items()}


def reader_handlers(node: Node) -> grpc.GenericRpcHandler:
    """In place of the generated ones, which cannot send a response that is already encoded."""
    calls = _Calls(node)
    unary, both_ways = grpc.unary_unary_rpc_method_handler, grpc.stream_stream_rpc_method_handler
    handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
        "GetReading": unary(calls.read, GetReadingRequest.FromString),
        "GetReadings": unary(calls.read, GetReadingsRequest.FromString),
        "Watch": both_ways(calls.watch, WatchRequest.FromString),
        "ListSensors": grpc.unary_stream_rpc_method_handler(
            calls.list_sensors, ListSensorsRequest.FromString, ListSensorsResponse.SerializeToString
        ),
    }
    return grpc.method_handlers_generic_handler("edge_agent.v1.ReaderService", handlers)


class _Calls:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def read(
        self, request: GetReadingRequest | GetReadingsRequest, context: Context
    ) -> bytes:
        names = [request.sensor] if isinstance(request, GetReadingRequest) else request.sensors[:]
        left: float | None = context.time_remaining()
        wait_seconds = inf if left is None else wait_within(left)
        try:
            answers = await self._node.read(names, _max_age(request), wait_seconds)
        except (BadInputError, BusyError) as error:
            await _refuse(context, error)
        return self._encoded(names, answers)

    async def watch(self, requests: AsyncIterator[WatchRequest], context: Context) -> None:
        # No generator, which would keep a departed reader's place until it was collected.
        requests = aiter(requests)
        request = await anext(requests, WatchRequest())
        try:
            async with self._node.watches.opened(request.sensors, _max_age(request)) as watch:
                is_asking = True
                while not context.done():
                    news = await watch.take()
                    await context.write(self._encoded(news, news.values()))
                    is_asking = is_asking and await anext(requests, None) is not None
        except (BadInputError, BusyError) as error:
            await _refuse(context, error)

    async def list_sensors(
        self, request: ListSensorsRequest, context: Context
    ) -> AsyncIterator[ListSensorsResponse]:
        async for page in health_pages(self._node):
            response = ListSensorsResponse()
            for sensor in page:
                fields = sensor._asdict()
                fields["health"] = _HEALTH_OF_WORD[sensor.health]
                response.sensors.add(**fields)
            yield response

    def _encoded(self, names: Iterable[str], answers: Iterable[Answer]) -> bytes:
        return as_protobuf(names, answers, self._node.clock.now(), self._node.counts.epoch)


async def _refuse(context: Context, error: BadInputError | BusyError) -> NoReturn:
    codes = grpc.StatusCode
    code = codes.RESOURCE_EXHAUSTED if isinstance(error, BusyError) else codes.INVALID_ARGUMENT
    await context.abort(code, str(error))


def _max_age(request: GetReadingRequest | GetReadingsRequest | WatchRequest) -> float:
    return request.max_age_seconds if request.HasField("max_age_seconds") else inf
