"""The operators' gRPC API."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import grpc

from edge_agent.access.caller import caller_name, is_loopback_peer
from edge_agent.daemon.node import Node
from edge_agent.daemon.reader_service import Context
from edge_agent.daemon.reload import reload_fleet
from edge_agent.daemon.rollout.rollout import Caller, UnknownNodeError
from edge_agent.daemon.rollout.trust import RemoteError
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.limits import MAX_LOG_PULLS, MAX_WAIT_SECONDS
from edge_agent.v1 import operator_pb2_grpc
from edge_agent.v1.operator_pb2 import (
    GetHistoryRequest,
    GetHistoryResponse,
    GetStatusRequest,
    GetStatusResponse,
    PullLogRequest,
    PushPolicyRequest,
    PushPolicyResponse,
    ReloadFleetRequest,
    ReloadFleetResponse,
    RollBackPolicyRequest,
    RollBackPolicyResponse,
)

_WAIT_SECONDS = 30.0
_CODES = {
    RemoteError: grpc.StatusCode.PERMISSION_DENIED,
    UnknownNodeError: grpc.StatusCode.NOT_FOUND,
    BadInputError: grpc.StatusCode.INVALID_ARGUMENT,
}
_log = logging.getLogger(__name__)


class OperatorService(operator_pb2_grpc.OperatorServiceServicer):
    """See `proto/edge_agent/v1/operator.proto`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._pulling = asyncio.Semaphore(MAX_LOG_PULLS)

    async def PushPolicy(self, request: PushPolicyRequest, context: Context) -> PushPolicyResponse:
        rollout = self._node.rollout
        async with _refusing(context):
            wait_seconds = _wait_seconds(request)
            try:
                entry = await rollout.push(
                    request.model, request.signature, _caller(context), request.nodes
                )
            except FreshedgeError as error:
                self._node.metrics.refused.inc()
                _log.warning("refused a push: %r", str(error))
                raise
        return PushPolicyResponse(entry=entry, outcomes=await rollout.outcomes(entry, wait_seconds))

    async def RollBackPolicy(
        self, request: RollBackPolicyRequest, context: Context
    ) -> RollBackPolicyResponse:
        rollout = self._node.rollout
        async with _refusing(context):
            wait_seconds = _wait_seconds(request)
            entry = await rollout.roll_back(_caller(context), request.number or None)
        outcomes = await rollout.outcomes(entry, wait_seconds)
        return RollBackPolicyResponse(entry=entry, outcomes=outcomes)

    async def GetHistory(self, request: GetHistoryRequest, context: Context) -> GetHistoryResponse:
        return GetHistoryResponse(entries=self._node.rollout.ledger.entries)

    async def ReloadFleet(
        self, request: ReloadFleetRequest, context: Context
    ) -> ReloadFleetResponse:
        async with _refusing(context):
            return await reload_fleet(self._node)

    async def GetStatus(self, request: GetStatusRequest, context: Context) -> GetStatusResponse:
        statuses = self._node.rollout.statuses()
        return GetStatusResponse(
            nodes=[status for status in statuses if status.is_connected],
            unreachable=[status for status in statuses if not status.is_connected],
        )

    async def PullLog(self, request: PullLogRequest, context: Context) -> None:  # type: ignore[override]
        node = self._node
        if not node.requests.size_mb:
            cause = "this node keeps no request log: its request_log_mb is 0"
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, cause)
        # Each pull holds a copy of the log.
        if self._pulling.locked():
            cause = f"{MAX_LOG_PULLS} pulls are running, which is the most that a node takes"
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, cause)
        async with self._pulling:
            async for rows in node.requests.pull(node.place.name):
                await context.write(rows)


@asynccontextmanager
async def _refusing(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except FreshedgeError as error:
        code = _CODES.get(type(error), grpc.StatusCode.FAILED_PRECONDITION)
        await context.abort(code, str(error)[:1000])


def _caller(context: Context) -> Caller:
    return Caller(caller_name(context), is_remote=not is_loopback_peer(context.peer()))


def _wait_seconds(request: PushPolicyRequest | RollBackPolicyRequest) -> float:
    if not 0 <= request.wait_seconds <= MAX_WAIT_SECONDS:
        raise BadInputError(f"wait_seconds must be from 0 to {MAX_WAIT_SECONDS:,}")
    return request.wait_seconds if request.HasField("wait_seconds") else _WAIT_SECONDS
