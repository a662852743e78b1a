"""The operators' gRPC API."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import TypeVar

from google.protobuf.message import Message

from edge_agent.access.caller import caller_name, is_loopback_peer
from edge_agent.daemon.api.grpc.connections import GrpcPort
from edge_agent.daemon.api.grpc.errors import refuse
from edge_agent.daemon.node.node import Node
from edge_agent.daemon.node.reload import reload_fleet
from edge_agent.daemon.rollout.rollout import Caller
from edge_agent.daemon.rollout.store import FILES
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.limits import MAX_WAIT_SECONDS
from edge_agent.policy.model import Model
from edge_agent.rpc.abort import Context
from edge_agent.rpc.canary_reports import CanaryPlan
from edge_agent.v1 import operator_pb2_grpc
from edge_agent.v1.operator_pb2 import (
    GetHistoryRequest,
    GetHistoryResponse,
    GetPolicyRequest,
    GetPolicyResponse,
    GetStatusRequest,
    GetStatusResponse,
    PullLogRequest,
    PushPolicyRequest,
    PushPolicyResponse,
    ReloadFleetRequest,
    ReloadFleetResponse,
    RollBackPolicyRequest,
    RollBackPolicyResponse,
    TryPolicyRequest,
    TryPolicyResponse,
)

_Response = TypeVar("_Response", bound=Message)
_WAIT_SECONDS = 30.0
_log = logging.getLogger(__name__)


class OperatorService(operator_pb2_grpc.OperatorServiceServicer):
    """See `proto/edge_agent/v1/operator.proto`."""

    def __init__(self, node: Node, port: GrpcPort) -> None:
        self._node, self._port = node, port

    async def PushPolicy(self, request: PushPolicyRequest, context: Context) -> PushPolicyResponse:
        rollout = self._node.rollout
        async with self._taking_push(context):
            wait_seconds = _wait_seconds(request)
            entry = await rollout.push(
                request.model, request.signature, _caller(context), request.nodes
            )
        return PushPolicyResponse(entry=entry, outcomes=await rollout.outcomes(entry, wait_seconds))

    async def TryPolicy(self, request: TryPolicyRequest, context: Context) -> None:  # type: ignore[override]
        push = request.push
        async with self._taking_push(context):
            plan = CanaryPlan(
                request.is_shadow_only, request.epochs, request.live_nodes, _wait_seconds(push)
            )
            canary = await self._node.canary_leader.start(push, _caller(context), plan)
        async for entry in canary.progress():
            await context.write(TryPolicyResponse(entry=entry, outcomes=canary.outcomes))

    async def RollBackPolicy(
        self, request: RollBackPolicyRequest, context: Context
    ) -> RollBackPolicyResponse:
        rollout = self._node.rollout
        async with _refusing(context):
            wait_seconds = _wait_seconds(request)
            caller, number = _caller(context), request.number or None
            if stopped := await self._node.canary_leader.stop(caller, number):
                return RollBackPolicyResponse(entry=stopped)
            entry = await rollout.roll_back(caller, number)
        outcomes = await rollout.outcomes(entry, wait_seconds)
        return RollBackPolicyResponse(entry=entry, outcomes=outcomes)

    async def GetHistory(self, request: GetHistoryRequest, context: Context) -> GetHistoryResponse:
        return await self._held(
            GetHistoryResponse(entries=self._node.canary_leader.history()), context
        )

    async def GetPolicy(self, request: GetPolicyRequest, context: Context) -> GetPolicyResponse:
        node = self._node
        for policy in node.policies.in_force.values():
            if isinstance(policy, Model) and policy.name == request.sha256:
                return await self._held(GetPolicyResponse(model=policy.model), context)
        async with _refusing(context):
            if (record := node.rollout.store.tables[FILES].get(request.sha256)) is None:
                raise FreshedgeError(f"this node has no file of policy {request.sha256!r:.80}")
        return await self._held(GetPolicyResponse(model=record.data), context)

    async def ReloadFleet(
        self, request: ReloadFleetRequest, context: Context
    ) -> ReloadFleetResponse:
        async with _refusing(context):
            return await reload_fleet(self._node)

    async def GetStatus(self, request: GetStatusRequest, context: Context) -> GetStatusResponse:
        statuses = self._node.rollout.statuses()
        response = GetStatusResponse(
            nodes=[status for status in statuses if status.is_connected],
            unreachable=[status for status in statuses if not status.is_connected],
            canary=self._node.canary_leader.latest(),
        )
        return await self._held(response, context)

    async def PullLog(self, request: PullLogRequest, context: Context) -> None:  # type: ignore[override]
        node = self._node
        async with _refusing(context), aclosing(node.log_export.subtree(node.topology)) as pages:
            async for rows in pages:
                # Pulls are few, so none is shed. One that stalls must give its place up.
                with self._port.hold(rows.ByteSize(), context):
                    await context.write(rows)

    async def _held(self, response: _Response, context: Context) -> _Response:
        """It is shed without a wait, during which it would take memory uncounted."""
        async with _refusing(context):
            await self._port.budget.room_for(size_bytes := response.ByteSize(), 0)
        self._port.hold_until_sent(size_bytes, context)
        return response

    @asynccontextmanager
    async def _taking_push(self, context: Context) -> AsyncIterator[None]:
        async with _refusing(context):
            try:
                yield
            except FreshedgeError as error:
                self._node.metrics.refused.inc()
                _log.warning("refused a push: %r", str(error))
                raise


@asynccontextmanager
async def _refusing(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except FreshedgeError as error:
        await refuse(context, error)


def _caller(context: Context) -> Caller:
    return Caller(caller_name(context), is_remote=not is_loopback_peer(context.peer()))


def _wait_seconds(request: PushPolicyRequest | RollBackPolicyRequest) -> float:
    if not 0 <= request.wait_seconds <= MAX_WAIT_SECONDS:
        raise BadInputError(f"wait_seconds must be from 0 to {MAX_WAIT_SECONDS:,}")
    return request.wait_seconds if request.HasField("wait_seconds") else _WAIT_SECONDS
