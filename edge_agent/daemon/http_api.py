"""Readings, raw payloads, metrics, health and the page over HTTP."""

import json
import logging
from contextlib import suppress
from math import inf

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Middleware
from prometheus_client.exposition import choose_encoder

from edge_agent.daemon.health import health_pages
from edge_agent.daemon.node import Node
from edge_agent.daemon.page.routes import add_page
from edge_agent.daemon.raw import raw_response
from edge_agent.daemon.reads import Answer, wait_within
from edge_agent.errors import BadInputError
from edge_agent.statuses import STATUS_WORDS
from edge_agent.v1.reader_pb2 import STATUS_UNKNOWN

_MAX_URL_BYTES = 2**20
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_NO_SAMPLE = '"value": null, "sampled_at": null, "age_seconds": null'

_log = logging.getLogger(__name__)
# A malformed request is answered with status 400, and is no reason for a traceback in the log.
_log.addFilter(lambda log: not (log.exc_info and isinstance(log.exc_info[1], HttpProcessingError)))


def http_runner(node: Node, guard: Middleware, grace_seconds: float) -> web.AppRunner:
    """The node's HTTP server, not yet listening."""
    routes = _Routes(node)
    app = web.Application(middlewares=[guard])
    app.router.add_get("/v1/readings", routes.readings)
    app.router.add_get("/v1/raw", routes.raw)
    app.router.add_get("/v1/raw/{sensor:.+}", routes.raw)
    app.router.add_get("/v1/sensors", routes.sensors)
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/healthz", routes.ok)
    # The port opens last and closes first, so whoever reaches it finds the node ready.
    app.router.add_get("/readyz", routes.ok)
    add_page(app, node)
    return web.AppRunner(
        app,
        access_log=None,
        logger=_log,
        max_line_size=_MAX_URL_BYTES,
        shutdown_timeout=grace_seconds,
    )


class _Routes:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def readings(self, request: web.Request) -> web.Response:
        names = request.query.getall("sensor", list[str]())
        try:
            if not names:
                raise BadInputError("name a sensor, as in /v1/readings?sensor=NAME")
            answers = await self._read(names, request)
        except BadInputError as error:
            return _refusal(400, str(error))
        now = self._node.clock.now()
        readings = ", ".join([_reading(*read, now) for read in zip(names, answers, strict=True)])
        return web.json_response(text=f'{{"readings": [{readings}]}}', headers=_HEADERS)

    async def raw(self, request: web.Request) -> web.Response:
        names = [*request.match_info.values(), *request.query.getall("sensor", list[str]())]
        try:
            if len(names) != 1:
                raise BadInputError("name one sensor, as in /v1/raw/NAME or /v1/raw?sensor=NAME")
            (answer,) = await self._read(names, request)
        except BadInputError as error:
            return _refusal(400, str(error))
        if answer.status == STATUS_UNKNOWN:
            return _refusal(404, f"the fleet has no sensor {names[0]!r:.200}")
        if answer.entry is None:
            return _refusal(503, f"there is no sample of {names[0]!r:.200}")
        status = STATUS_WORDS[answer.status]
        return raw_response(request, answer.entry.sample, status, self._node.clock.now())

    async def sensors(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={**_HEADERS, "Content-Type": "application/json"})
        with suppress(ConnectionError):
            await response.prepare(request)
            if request.method == "HEAD":
                return response
            await response.write(b'{"sensors": [')
            comma = ""
            async for page in health_pages(self._node):
                if members := json.dumps([sensor._asdict() for sensor in page])[1:-1]:
                    await response.write(f"{comma}{members}".encode())
                    comma = ", "
            await response.write(b"]}")
        return response

    async def metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = encode(self._node.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def ok(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _read(self, names: list[str], request: web.Request) -> list[Answer]:
        if not (timeout := _seconds(request, "timeout")) >= 0:
            raise BadInputError(f"the timeout must be 0 or more seconds, not {timeout:g}")
        max_age = _seconds(request, "max_age")
        return await self._node.reader.read(names, max_age, wait_within(timeout))


def _refusal(status: int, cause: str) -> web.Response:
    return web.json_response({"error": cause}, status=status, headers=_HEADERS)


def _seconds(request: web.Request, key: str) -> float:
    try:
        return float(request.query.get(key, inf))
    except ValueError:
        raise BadInputError(f"{key}: {request.query[key]!r:.60} is not a number") from None


def _reading(name: str, answer: Answer, now: float) -> str:
    rest = _NO_SAMPLE
    if entry := answer.entry:
        rest = f'{entry.json_members}, "age_seconds": {max(now - entry.sample.taken_at, 0):.6f}'
    return f'{{"sensor": {json.dumps(name)}, "status": "{STATUS_WORDS[answer.status]}", {rest}}}'
