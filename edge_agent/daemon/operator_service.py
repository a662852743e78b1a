"""The operators' gRPC API."""

import asyncio
import logging
from urllib.parse import unquote

import grpc

from edge_agent.address import Address
from edge_agent.core.view import RefreshPolicy
from edge_agent.daemon.node import Node
from edge_agent.daemon.reader_service import Context
from edge_agent.errors import BadInputError
from edge_agent.v1 import operator_pb2_grpc
from edge_agent.v1.operator_pb2 import (
    GetStatusRequest,
    GetStatusResponse,
    PushPolicyRequest,
    PushPolicyResponse,
)

_log = logging.getLogger(__name__)


class OperatorService(operator_pb2_grpc.OperatorServiceServicer):
    """See `proto/edge_agent/v1/operator.proto`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._pushing = asyncio.Lock()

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
            node.policies.swap(policy)
        node.metrics.accepted.inc()
        _log.info("policy %s is in force", policy.name)
        return PushPolicyResponse(node=node.policies.status)

    async def GetStatus(self, request: GetStatusRequest, context: Context) -> GetStatusResponse:
        nodes = self._node.peers.statuses()
        reached = {status.name for status in nodes}
        unreachable = [name for name in self._node.place.below if name not in reached]
        return GetStatusResponse(nodes=nodes, unreachable=unreachable)


def is_loopback_peer(peer: str) -> bool:
    """Whether a caller, as gRPC names it (`ipv4:127.0.0.1:5000`), is on this machine."""
    try:
        return Address.parse(unquote(peer).partition(":")[2]).is_loopback
    except ValueError:
        return False


def _vet(model: bytes) -> RefreshPolicy:
    from edge_agent.policy.vetting import vet  # noqa: PLC0415  (onnx is large, and seldom needed)

    return vet(model)
