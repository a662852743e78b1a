"""The driver for CoAP GET over UDP (RFC 7252), with replies in blocks (RFC 7959)."""

import errno
import logging
from math import inf

import aiocoap
from aiocoap.util import hostportjoin

from edge_agent.protocols.coap import COAP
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

_DEFAULT_MAX_AGE_SECONDS = 60
_RETRY_LATER_CODES = (aiocoap.SERVICE_UNAVAILABLE, aiocoap.Code.TOO_MANY_REQUESTS)
_UNDELIVERED = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EPERM)
"""IP_RECVERR would also tell of a host that is not on its network, but uvloop crashes with it."""

# The library's log quotes requests, and repeats failures that the node reports once.
_quiet = logging.getLogger("freshedge.coap")
_quiet.setLevel(logging.CRITICAL)


class CoapDriver(Driver):
    """A CoAP client.

    Each fetch has its own socket. A shared one would go on retransmitting a request that has timed
    out for a minute or more, and hold back the device's other requests all that time.
    """

    def __init__(self) -> None:
        self._hosts = Hosts()

    async def fetch(self, source: Source, attempt: Attempt) -> Reply:
        host, port = COAP.endpoint(source.url)
        context = await aiocoap.Context.create_client_context(
            loggername=_quiet.name, transports=["simple6"]
        )
        try:
            address = (await self._hosts.addresses(host))[0]
            first, payload = await _get(context, source, hostportjoin(address, port), attempt)
        except (aiocoap.error.Error, OSError, ValueError) as error:
            cause = network_cause(error) or f"the CoAP exchange failed ({type(error).__name__})"
            raise SourceError(cause) from None
        finally:
            await context.shutdown()
        valid_seconds = first.opt.max_age
        if valid_seconds is None:
            # A device that says nothing should not be woken each minute against its owner's word.
            valid_seconds = inf if source.has_stated_lifetime else _DEFAULT_MAX_AGE_SECONDS
        form = first.opt.content_format
        content_type = form.media_type if form is not None and form.is_known() else ""
        return Reply(payload, content_type, valid_seconds=valid_seconds)


class _FirstRequest(aiocoap.Message):  # type: ignore[misc]
    """A GET whose transmissions are counted, and spaced as the source's limits demand."""

    def __init__(self, source: Source, attempt: Attempt) -> None:
        tuning = aiocoap.TransportTuning()
        resend_seconds = min(source.resend_seconds, 2 * source.timeout_seconds)
        tuning.ACK_TIMEOUT = max(tuning.ACK_TIMEOUT, resend_seconds)
        super().__init__(code=aiocoap.GET, uri=source.url, transport_tuning=tuning)
        self._attempt = attempt

    def encode(self) -> bytes:
        """The library calls this once for each datagram that it sends."""
        datagram: bytes = super().encode()
        self._attempt.note_sent()
        return datagram


async def _get(
    context: aiocoap.Context, source: Source, remote: str, attempt: Attempt
) -> tuple[aiocoap.Message, bytes]:
    """The first response and the whole payload. The library would gather blocks without limit."""
    first, request, payload = None, _FirstRequest(source, attempt), bytearray()
    while True:
        request.unresolved_remote = remote
        try:
            response = await context.request(request, handle_blockwise=False).response
        except (aiocoap.error.NetworkError, OSError) as error:
            if first is None and getattr(error.__cause__ or error, "errno", None) in _UNDELIVERED:
                attempt.note_undelivered()
            raise
        if response.code in _RETRY_LATER_CODES:
            raise RetryLaterError(f"CoAP code {response.code}", response.opt.max_age or 0)
        if response.code != aiocoap.CONTENT:
            raise SourceError(f"CoAP code {response.code}")
        first, block = first or response, response.opt.block2
        if response.opt.etag != first.opt.etag and response.opt.etag and first.opt.etag:
            raise SourceError("the reply changed between two of its blocks")
        more = bool(block and block.more)
        if (block.start if block else 0) != len(payload) or (
            more and len(response.payload) != block.size
        ):
            raise SourceError("the reply's blocks do not fit together")
        payload += response.payload
        check_size(max(len(payload), response.opt.size2 or 0))
        if not more:
            return first, bytes(payload)
        wanted = (block.block_number + 1, False, block.size_exponent)
        request = aiocoap.Message(code=aiocoap.GET, uri=source.url, block2=wanted)
