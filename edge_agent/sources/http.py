"""Sensors that answer an HTTP GET."""

import base64
import re
import socket
from functools import lru_cache

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult

from edge_agent.sources.driver import Driver, Reply, Source, SourceError, check_size, network_cause
from edge_agent.sources.threads import Hosts

_OLDEST_SECONDS = 2**31
"""What RFC 9111 has a larger `Age` stand for."""


class HttpDriver(Driver):
    """Any 2xx reply is a sample. A redirect is not followed: it could carry secrets elsewhere."""

    def __init__(self) -> None:
        self._session: aiohttp.ClientSession | None = None

    async def fetch(self, source: Source) -> Reply:
        self._session = self._session or aiohttp.ClientSession(
            # With a limit, hung sensors would use up the connections of the others.
            connector=aiohttp.TCPConnector(limit=0, resolver=_Resolver()),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            headers={"User-Agent": "freshedge"},
        )
        try:
            async with self._session.get(
                source.url, headers=_headers(source), ssl=source.tls or True, allow_redirects=False
            ) as response:
                if not 200 <= response.status < 300:
                    raise SourceError(f"HTTP status {response.status}")
                payload = bytearray()
                async for chunk in response.content.iter_any():
                    payload += chunk
                    check_size(len(payload))
                content_type = response.headers.get("Content-Type", "")
                return Reply(
                    bytes(payload),
                    _shared(content_type),
                    _age_seconds(response.headers.get("Age", "")),
                )
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientPayloadError):
            raise SourceError("the reply is cut short") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # aiohttp's own messages quote the URL.
            cause = network_cause(error) or f"the HTTP exchange failed ({type(error).__name__})"
            raise SourceError(cause) from None

    async def close(self) -> None:
        if session := self._session:
            self._session = None
            await session.close()


class _Resolver(AbstractResolver):
    def __init__(self) -> None:
        self._hosts = Hosts()

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        return [
            ResolveResult(
                hostname=host,
                host=address,
                port=port,
                family=socket.AF_INET6 if ":" in address else socket.AF_INET,
                proto=0,
                flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
            )
            for address in await self._hosts.addresses(host)
        ]

    async def close(self) -> None:
        pass


@lru_cache(maxsize=64)
def _shared(content_type: str) -> str:
    """In ASCII, and one string for all the samples that have it."""
    return content_type.encode("ascii", "ignore").decode()


def _headers(source: Source) -> dict[str, str]:
    if source.username is None:
        return dict(source.headers)
    login = base64.b64encode(f"{source.username}:{source.password or ''}".encode()).decode()
    return {"Authorization": f"Basic {login}", **source.headers}


def _age_seconds(header: str) -> float:
    """RFC 9111, section 5.1: the first of a list counts, and an invalid one does not."""
    digits = re.match(r"\s*([0-9]+)\s*(,|$)", header)
    return min(float(digits[1]), _OLDEST_SECONDS) if digits else 0.0
