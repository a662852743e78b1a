"""Readings, metrics and health over HTTP."""

import json
import logging
from math import inf

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client.exposition import choose_encoder

from edge_agent.daemon.node import Node
from edge_agent.daemon.reads import Answer
from edge_agent.errors import BadInputError
from edge_agent.statuses import STATUS_WORDS

_MAX_URL_BYTES = 2**20
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_NO_SAMPLE = '"value": null, "sampled_at": null, "age_seconds": null'

_log = logging.getLogger(__name__)
# A malformed request is answered with status 400, and is no reason for a traceback in the log.
_log.addFilter(lambda log: not (log.exc_info and isinstance(log.exc_info[1], HttpProcessingError)))


def http_runner(node: Node, grace_seconds: float) -> web.AppRunner:
    """The node's HTTP server, not yet listening."""
    routes = _Routes(node)
    app = web.Application()
    app.router.add_get("/v1/readings", routes.readings)
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/healthz", routes.ok)
    # The port opens last and closes first, so whoever reaches it finds the node ready.
    app.router.add_get("/readyz", routes.ok)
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
            answers = await self._node.reader.read(names, _seconds(request, "max_age"))
        except BadInputError as error:
            return web.json_response({"error": str(error)}, status=400, headers=_HEADERS)
        now = self._node.clock.now()
        readings = ", ".join([_reading(*read, now) for read in zip(names, answers, strict=True)])
        return web.json_response(text=f'{{"readings": [{readings}]}}', headers=_HEADERS)

    async def metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = encode(self._node.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def ok(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")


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
