"""The operators' gRPC API."""

import asyncio
import logging

import grpc

from edge_agent.access.caller import is_loopback_peer
from edge_agent.daemon.node import Node
from edge_agent.daemon.policies import Policy, decision_of
from edge_agent.daemon.reader_service import Context
from edge_agent.daemon.reload import reload_fleet
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.limits import MAX_LOG_PULLS
from edge_agent.v1 import operator_pb2_grpc
from edge_agent.v1.operator_pb2 import (
    GetStatusRequest,
    GetStatusResponse,
    PullLogRequest,
    PushPolicyRequest,
    PushPolicyResponse,
    ReloadFleetRequest,
    ReloadFleetResponse,
)

_log = logging.getLogger(__name__)


class OperatorService(operator_pb2_grpc.OperatorServiceServicer):
    """See `proto/edge_agent/v1/operator.proto`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._pushing = asyncio.Lock()
        self._pulling = asyncio.Semaphore(MAX_LOG_PULLS)

    async def PushPolicy(self, request: PushPolicyRequest, context: Context) -> PushPolicyResponse:
        node = self._node
        if not is_loopback_peer(context.peer()):
            node.metrics.refused.inc()
            cause = "this node takes policies only from its own machine"
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, cause)
        # In turn, so that the later of two pushes stays in force.
        async with self._pushing:
            try:
                policy = await asyncio.to_thread(_vet, request.model)
            except BadInputError as error:
                node.metrics.refused.inc()
                _log.warning("refused a policy: %r", str(error))
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)[:1000])
            try:
                # A caller that hangs up must not leave one policy stored and another in force.
                await asyncio.shield(self._put_in_force(policy, request.model))
            except FreshedgeError as error:
                node.metrics.refused.inc()
                await context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))
        node.metrics.accepted.inc()
        _log.info("policy %s is in force", policy.name)
        return PushPolicyResponse(node=node.policies.status, decision=decision_of(policy))

    async def _put_in_force(self, policy: Policy, model: bytes) -> None:
        if store := self._node.policies.store:
            await store(decision_of(policy), model)
        self._node.policies.swap(policy)

    async def ReloadFleet(
        self, request: ReloadFleetRequest, context: Context
    ) -> ReloadFleetResponse:
        if not is_loopback_peer(context.peer()):
            cause = "this node reloads only for a caller on its own machine"
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, cause)
        try:
            return await reload_fleet(self._node)
        except BadInputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)[:1000])

    async def GetStatus(self, request: GetStatusRequest, context: Context) -> GetStatusResponse:
        nodes = self._node.peers.statuses()
        reached = {status.name for status in nodes}
        unreachable = [name for name in self._node.place.below if name not in reached]
        return GetStatusResponse(nodes=nodes, unreachable=unreachable)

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


def _vet(model: bytes) -> Policy:
    from edge_agent.policy.vetting import vet  # noqa: PLC0415  (onnx is large, and seldom needed)

    return vet(model)
