"""Sensors that answer an HTTP GET."""

import os

import aiohttp

from edge_agent.fleet.schema import SensorSpec
from edge_agent.limits import MAX_PAYLOAD_BYTES
from edge_agent.sources.driver import Reply, SourceError


class HttpDriver:
    """Any 2xx reply is a sample. A redirect is not followed: it could carry secrets elsewhere."""

    def __init__(self) -> None:
        self._session = aiohttp.ClientSession(
            # With a limit, hung sensors would use up the connections of the others.
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            headers={"User-Agent": "freshedge"},
        )

    async def fetch(self, sensor: SensorSpec) -> Reply:
        assert sensor.source is not None
        try:
            async with self._session.get(sensor.source, allow_redirects=False) as response:
                if not 200 <= response.status < 300:
                    raise SourceError(f"HTTP status {response.status}")
                payload = bytearray()
                async for chunk in response.content.iter_any():
                    payload += chunk
                    if len(payload) > MAX_PAYLOAD_BYTES:
                        raise SourceError(f"the reply is larger than {MAX_PAYLOAD_BYTES:,} bytes")
                content_type = response.headers.get("Content-Type", "")
                return Reply(bytes(payload), content_type.encode("ascii", "ignore").decode())
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise SourceError(_cause(error)) from None

    async def close(self) -> None:
        await self._session.close()


def _cause(error: Exception) -> str:
    """In words of our own, because aiohttp's messages quote the URL."""
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed, or the certificate is not trusted"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "the host name does not resolve"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    if isinstance(error, aiohttp.ServerDisconnectedError | aiohttp.ClientPayloadError):
        return "the reply is cut short"
    return f"the HTTP exchange failed ({type(error).__name__})"
