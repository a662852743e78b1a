"""A JSON reply to a read, with less work than aiohttp's own response takes."""

import time
from email.utils import formatdate
from functools import lru_cache

from aiohttp import HttpVersion11, web
from multidict import CIMultiDict

from edge_agent.limits import SMALL_MESSAGE_BYTES

JSON_HEADERS = CIMultiDict(
    {
        "Content-Type": "application/json; charset=utf-8",
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
    }
)


def json_reply(request: web.BaseRequest, body: bytes) -> web.StreamResponse:
    """Status 200. All but a small GET on a connection that stays open is left to aiohttp."""
    is_small_get = len(body) <= SMALL_MESSAGE_BYTES and request.method == "GET"
    if is_small_get and request.version == HttpVersion11 and request.keep_alive:
        return _Encoded(b"%b%d\r\n\r\n%b" % (_head(int(time.time())), len(body), body))
    return web.Response(body=body, headers=JSON_HEADERS)


class _Encoded(web.StreamResponse):
    """A response with ready-made headers.

    Making and checking the same headers anew takes a fifth of a cached read's time.
    """

    keep_alive = True

    def __init__(self, message: bytes) -> None:
        # The base class would only make headers, which nothing reads.
        self._message = message

    async def prepare(self, request: web.BaseRequest) -> None:
        await (writer := request.writer).write(self._message)
        await writer.drain()

    async def write_eof(self, data: bytes = b"") -> None:
        pass


@lru_cache(maxsize=1)
def _head(second: int) -> bytes:
    """Up to the digits of the length."""
    headers = {**JSON_HEADERS, "Date": formatdate(second, usegmt=True), "Content-Length": ""}
    return "\r\n".join(["HTTP/1.1 200 OK", *map(": ".join, headers.items())]).encode()
