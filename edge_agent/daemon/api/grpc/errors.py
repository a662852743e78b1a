"""The gRPC status that goes with each of the product's errors."""

from typing import NoReturn

import grpc

from edge_agent.daemon.rollout.rollout import UnknownNodeError
from edge_agent.daemon.rollout.trust import RemoteError
from edge_agent.errors import BadInputError, BusyError, FreshedgeError
from edge_agent.rpc.abort import Context, abort

_CODES = {
    RemoteError: grpc.StatusCode.PERMISSION_DENIED,
    UnknownNodeError: grpc.StatusCode.NOT_FOUND,
    BadInputError: grpc.StatusCode.INVALID_ARGUMENT,
    BusyError: grpc.StatusCode.RESOURCE_EXHAUSTED,
}


async def refuse(context: Context, error: FreshedgeError) -> NoReturn:
    """End the call with this error."""
    code = _CODES.get(type(error), grpc.StatusCode.FAILED_PRECONDITION)
    await abort(context, code, str(error)[:1000])
