"""A node on the network: its two ports and its uplink."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

import grpc
from aiohttp import web
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from edge_agent.address import Address
from edge_agent.channels import SERVER_OPTIONS
from edge_agent.daemon.http_api import http_runner
from edge_agent.daemon.node import Node
from edge_agent.daemon.operator_service import OperatorService
from edge_agent.daemon.reader_service import ReaderService
from edge_agent.daemon.simulation_service import SimulationService
from edge_agent.daemon.uplink import UplinkService, keep_uplink
from edge_agent.errors import FreshedgeError
from edge_agent.v1 import operator_pb2_grpc, reader_pb2_grpc, simulation_pb2_grpc, uplink_pb2_grpc

_GRACE_SECONDS = 1.0
_BACKLOG = 1024
_log = logging.getLogger(__name__)


@asynccontextmanager
async def listening(node: Node, simulation: SimulationService | None = None) -> AsyncIterator[None]:
    """Serve, and keep the uplink, within this block. The epochs are the caller's to run."""
    place = node.place
    grpc_address = place.fleet.grpc_address(place.node)
    http_address = place.fleet.http_address(place.node)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(node.requests.writing())
        stack.push_async_callback(node.close)
        stack.push_async_callback(node.let_go)
        node.fetcher.listen()

        server = grpc.aio.server(options=SERVER_OPTIONS)
        checks = await _add_services(server, node, simulation)
        with _binding("gRPC", grpc_address):
            _probe(grpc_address)
            server.add_insecure_port(str(grpc_address))
        await server.start()
        stack.push_async_callback(server.stop, _GRACE_SECONDS)

        runner = http_runner(node, _GRACE_SECONDS)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        with _binding("HTTP", http_address):
            await web.TCPSite(runner, *http_address, backlog=_BACKLOG).start()

        # Before the servers stop, to answer waiting readers; and after, for those who came since.
        stack.push_async_callback(node.let_go)
        stack.push_async_callback(checks.enter_graceful_shutdown)
        _log.info("node %r serves gRPC on %s, HTTP on %s", place.name, grpc_address, http_address)
        if place.parent is not None:
            uplink = asyncio.create_task(keep_uplink(node, place.parent))
            stack.push_async_callback(asyncio.wait, [uplink])
            stack.callback(uplink.cancel)
        yield


async def _add_services(
    server: grpc.aio.Server, node: Node, simulation: SimulationService | None
) -> "health.aio.HealthServicer":
    reader_pb2_grpc.add_ReaderServiceServicer_to_server(ReaderService(node), server)
    operator_pb2_grpc.add_OperatorServiceServicer_to_server(OperatorService(node), server)
    uplink_pb2_grpc.add_UplinkServiceServicer_to_server(UplinkService(node), server)
    names = [f"edge_agent.v1.{name}Service" for name in ("Reader", "Operator", "Uplink")]
    if simulation:
        simulation_pb2_grpc.add_SimulationServiceServicer_to_server(simulation, server)
        names.append("edge_agent.v1.SimulationService")
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    for name in names:
        await checks.set(name, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection(
        [*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    return checks


def _probe(address: Address) -> None:
    """Bind for a moment, because gRPC gives no cause when it cannot, and writes to stderr."""
    # IPv4 first: `localhost` may also name an IPv6 address on a machine that has none.
    family, _, _, _, where = min(socket.getaddrinfo(*address, type=socket.SOCK_STREAM))
    with socket.socket(family) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(where)


@contextmanager
def _binding(api: str, address: Address) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else getattr(error, "strerror", None) or error
        raise FreshedgeError(f"cannot listen for {api} on {address}: {cause}") from None
