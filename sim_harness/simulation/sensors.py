"""One loopback HTTP server that stands in for all of a fleet's sensors."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from edge_agent.core.arrays import Bools


class SyntheticSensors:
    """Each item answers with a small JSON sample, or with status 503 while it is down."""

    def __init__(self, down: Bools | None) -> None:
        self.epoch = -1
        """The driver keeps this up to date. Before epoch 0 nothing is down."""
        self._down = down
        self._port = 0

    def url(self, item: int) -> str:
        """An item's source, while the server runs."""
        return f"http://127.0.0.1:{self._port}/{item}"

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Listen on a free port."""
        runner = web.ServerRunner(web.Server(self._answer, access_log=None), shutdown_timeout=1)
        await runner.setup()
        try:
            listener = socket.create_server(("127.0.0.1", 0))
            self._port = listener.getsockname()[1]
            await web.SockSite(runner, listener, backlog=1024).start()
            yield
        finally:
            await runner.cleanup()

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        if not request.path[1:].isdecimal():
            return web.Response(status=404)
        item = int(request.path[1:])
        if self._down is not None and self.epoch >= 0 and self._down[self.epoch, item]:
            return web.Response(status=503)
        return web.json_response({"item": item, "epoch": self.epoch})
