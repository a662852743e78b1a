"""The gRPC side of an uplink: the child dials, and the parent accepts."""

import asyncio
import logging
import random
from collections.abc import Collection
from typing import Any

import grpc

from edge_agent.access.caller import certified_name
from edge_agent.access.diagnosis import tls_fault
from edge_agent.access.keyring import Keyring, dial_node
from edge_agent.daemon.cluster.link import PROTOCOL, LinkError
from edge_agent.daemon.cluster.neighbours import Neighbours
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.generation.generation import Current
from edge_agent.daemon.node.dispatcher import Dispatcher
from edge_agent.rpc.abort import abort
from edge_agent.rpc.address import Address
from edge_agent.v1 import uplink_pb2_grpc
from edge_agent.v1.uplink_pb2 import Frame, JoinRequest, JoinResponse, PeekRequest, PeekResponse

_HELLO_SECONDS = 10
_FIRST_BACKOFF_SECONDS = 0.1
_LONGEST_BACKOFF_SECONDS = 2.0
_log = logging.getLogger(__name__)


class _GrpcStream:
    """Either end of a Join call. However gRPC reports its end, this raises `LinkError`."""

    def __init__(self, call: Any, envelope: type[JoinRequest | JoinResponse]) -> None:
        self._call, self._envelope = call, envelope

    async def read(self) -> Frame:
        try:
            message = await self._call.read()
        except Exception as error:
            raise LinkError(_cause(error)) from None
        if not isinstance(message, JoinRequest | JoinResponse):
            raise LinkError("the other end closed the stream")
        return message.frame

    async def write(self, frame: Frame) -> None:
        try:
            await self._call.write(self._envelope(frame=frame))
        except Exception as error:
            raise LinkError(_cause(error)) from None


def _cause(error: Exception) -> str:
    if isinstance(error, grpc.aio.AioRpcError):
        return error.details() or error.code().name
    return "the stream broke"


async def _greeting(stream: _GrpcStream, here: str, role: str, names: Collection[str]) -> Frame:
    """The other end's hello, if it is from one of these nodes."""
    frame = await stream.read()
    if frame.hello.protocol != PROTOCOL:
        raise LinkError(f"uplink protocol {frame.hello.protocol}, but {here!r} speaks {PROTOCOL}")
    if frame.hello.node not in names:
        raise LinkError(f"{frame.hello.node!r:.100} is not {role} of {here!r}")
    return frame


class UplinkService(uplink_pb2_grpc.UplinkServiceServicer):
    """The service that accepts the children that the fleet file names, and answers neighbours."""

    def __init__(self, current: Current, dispatcher: Dispatcher, neighbours: Neighbours) -> None:
        self._current, self._dispatcher, self._neighbours = current, dispatcher, neighbours

    async def Peek(self, request: PeekRequest, context: object) -> PeekResponse:
        return self._neighbours.answer(request)

    async def Join(self, _: object, context: Any) -> None:  # type: ignore[override]
        topology, stream = self._current.topology, _GrpcStream(context, JoinResponse)
        children = [spec.name for spec in topology.fleet.nodes if spec.parent == topology.name]
        try:
            async with asyncio.timeout(_HELLO_SECONDS):
                greeting = await _greeting(stream, topology.name, "a child", children)
                if (name := certified_name(context)) not in (None, greeting.hello.node):
                    cause = f"the certificate is that of {name!r}, not of {greeting.hello.node!r}"
                    await abort(context, grpc.StatusCode.PERMISSION_DENIED, cause)
                await stream.write(self._dispatcher.hello())
        except (LinkError, TimeoutError) as error:
            await abort(context, grpc.StatusCode.FAILED_PRECONDITION, str(error) or "no hello")
        reason = "the stream broke"
        try:
            reason = await self._dispatcher.carry(stream, greeting)
        finally:
            _log.info("the link with %r is down: %s", greeting.hello.node, reason)


async def keep_uplink(
    here: str,
    name: str,
    address: Address,
    dispatcher: Dispatcher,
    peers: Peers,
    keyring: Keyring | None,
) -> None:
    """Stay connected to the parent with this name and address for as long as the node runs."""

    def drop_link() -> None:
        # The parent may be the one that was revoked, or be about to drop our old authority.
        if link := peers.link_named(name):
            link.end("this node's credentials have changed")

    def explained(details: str) -> str:
        if keyring is None:
            return tls_fault(address, details, None) or details
        demanded = keyring.name_to_demand(name)
        return tls_fault(address, details, keyring.credentials, demanded) or details

    if keyring:
        keyring.on_change.append(drop_link)
    loop, backoff_seconds, logged = asyncio.get_running_loop(), _FIRST_BACKOFF_SECONDS, None
    while True:
        began = loop.time()
        async with dial_node(name, address, keyring) as channel:
            reason = await _join(dispatcher, channel, here, name)
        if loop.time() - began > _HELLO_SECONDS + 1:
            backoff_seconds, logged = _FIRST_BACKOFF_SECONDS, None
        if reason != logged:
            cause = await asyncio.to_thread(explained, logged := reason)
            _log.warning("no link with the parent %r at %s: %s", name, address, cause)
        await asyncio.sleep(backoff_seconds * random.uniform(0.5, 1))
        backoff_seconds = min(1.5 * backoff_seconds, _LONGEST_BACKOFF_SECONDS)


async def _join(dispatcher: Dispatcher, channel: grpc.aio.Channel, here: str, parent: str) -> str:
    call = uplink_pb2_grpc.UplinkServiceStub(channel).Join()
    stream = _GrpcStream(call, JoinRequest)
    try:
        async with asyncio.timeout(_HELLO_SECONDS):
            # A hello stamped before the connection is made would give a loose offset.
            await call.wait_for_connection()
            await stream.write(dispatcher.hello())
            greeting = await _greeting(stream, here, "the parent", [parent])
    except (LinkError, TimeoutError) as error:
        return str(error) or "it does not answer"
    except grpc.aio.AioRpcError as error:
        return _cause(error)
    return await dispatcher.carry(stream, greeting)
