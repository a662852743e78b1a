"""Handlers that do nothing, on the libraries and the event loop that a node uses."""

import asyncio
import sys

import grpc
import uvloop
from aiohttp import web

from edge_agent.rpc.channels import SERVER_OPTIONS
from edge_agent.v1 import reader_pb2, reader_pb2_grpc


class _Reader(reader_pb2_grpc.ReaderServiceServicer):
    async def GetReading(self, *_: object) -> reader_pb2.GetReadingResponse:  # noqa: N802
        return reader_pb2.GetReadingResponse()


async def _nothing(_: web.Request) -> web.Response:
    return web.Response()


async def _serve(grpc_port: int, http_port: int) -> None:
    server = grpc.aio.server(options=SERVER_OPTIONS)
    reader = _Reader()  # type: ignore[abstract]  # the other calls answer UNIMPLEMENTED
    reader_pb2_grpc.add_ReaderServiceServicer_to_server(reader, server)
    server.add_insecure_port(f"127.0.0.1:{grpc_port}")
    await server.start()
    app = web.Application()
    app.router.add_get("/v1/readings", _nothing)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", http_port).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve(*map(int, sys.argv[1:])))
