"""The driver for sensors that answer an HTTP GET."""

import base64
import re
import socket
import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import lru_cache
from types import SimpleNamespace

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult

from edge_agent.protocols.driver import (
    Attempt,
    Driver,
    Reply,
    RetryLaterError,
    Source,
    SourceError,
    check_size,
    network_cause,
)
from edge_agent.protocols.threads import Hosts

_OLDEST_SECONDS = 2**31
"""What RFC 9111 has a larger `Age` stand for."""
_RETRY_LATER_STATUSES = (429, 503)


class HttpDriver(Driver):
    """An HTTP client. It follows no redirect, which could carry secrets elsewhere."""

    def __init__(self) -> None:
        self._session: aiohttp.ClientSession | None = None

    async def fetch(self, source: Source, attempt: Attempt) -> Reply:
        self._session = self._session or aiohttp.ClientSession(
            # With a limit, hung sensors would use up the connections of the others.
            # None is kept alive: when a kept one breaks, nothing tells whether the device had
            # closed it while idle, or had taken the request.
            connector=aiohttp.TCPConnector(limit=0, resolver=_Resolver(), force_close=True),
            trace_configs=[_single_request()],
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            headers={"User-Agent": "freshedge"},
        )
        try:
            async with self._session.get(
                source.url,
                headers=_headers(source),
                ssl=source.tls or True,
                allow_redirects=False,
                trace_request_ctx={"attempt": attempt},
            ) as response:
                if not 200 <= response.status < 300:
                    cause = f"HTTP status {response.status}"
                    if response.status in _RETRY_LATER_STATUSES:
                        raise RetryLaterError(cause, _retry_after_seconds(response.headers))
                    raise SourceError(cause)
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
            if _is_failed_handshake(error):
                attempt.note_sent()  # the device was awake, and did the costliest part of a fetch
            # aiohttp's own messages quote the URL.
            cause = network_cause(error) or f"the HTTP exchange failed ({type(error).__name__})"
            raise SourceError(cause) from None

    async def close(self) -> None:
        if session := self._session:
            self._session = None
            await session.close()


def _single_request() -> aiohttp.TraceConfig:
    """Counts the request as it leaves, and stops aiohttp from repeating one that was dropped."""

    async def before_connecting(_session: object, trace: SimpleNamespace, _event: object) -> None:
        if trace.trace_request_ctx["attempt"].requests:
            raise SourceError("the device dropped the connection without a reply")

    async def on_sending(_session: object, trace: SimpleNamespace, _event: object) -> None:
        trace.trace_request_ctx["attempt"].note_sent()

    config = aiohttp.TraceConfig()
    config.on_connection_create_start.append(before_connecting)
    config.on_request_headers_sent.append(on_sending)
    return config


def _is_failed_handshake(error: Exception) -> bool:
    return isinstance(error, aiohttp.ClientSSLError) or (
        isinstance(error, aiohttp.ClientConnectorError)
        and isinstance(error.os_error, ConnectionResetError)
    )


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


def _retry_after_seconds(headers: Mapping[str, str]) -> float:
    """RFC 9110, section 10.2.3. A date is on the device's clock, which `Date` shows."""
    header = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header):
        return float(header)
    if (retry_at := _unix_seconds(header)) is None:
        return 0.0
    replied_at = _unix_seconds(headers.get("Date", ""))
    return max(retry_at - (time.time() if replied_at is None else replied_at), 0.0)


def _unix_seconds(http_date: str) -> float | None:
    try:
        date = parsedate_to_datetime(http_date)
    except (ValueError, OverflowError):
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def _age_seconds(header: str) -> float:
    """RFC 9111, section 5.1: the first of a list counts, and an invalid one does not."""
    digits = re.match(r"\s*([0-9]+)\s*(,|$)", header)
    return min(float(digits[1]), _OLDEST_SECONDS) if digits else 0.0
