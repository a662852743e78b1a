"""The kernel's counters of a TCP connection, which neither aiohttp nor gRPC exposes."""

import socket
import struct
import sys
import time
from contextlib import suppress
from typing import NamedTuple

_TCP_INFO = struct.Struct("=44xI4xI64xQQ")
"""Of Linux's `tcp_info`: last_data_sent, last_data_recv, bytes_acked and bytes_received."""
_LEAST_PROGRESS_BYTES = 2048
"""More than minutes of keepalive pings come to."""


class Traffic(NamedTuple):
    """The traffic of a connection so far."""

    acked_bytes: int = 0
    """Those that the peer has taken."""
    received_bytes: int = 0
    quiet_seconds: float = 0
    """Since data last went either way."""


def traffic_of(connection: socket.socket) -> Traffic:
    """All zeros if the system does not say."""
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            sent_ms, received_ms, acked_bytes, received_bytes = _TCP_INFO.unpack(info)
            return Traffic(acked_bytes, received_bytes, min(sent_ms, received_ms) / 1000)
    return Traffic()


def discard_unsent(connection: socket.socket) -> None:
    """Make closing it a reset. Otherwise the system keeps what the peer has not taken."""
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class Progress:
    """The time since a peer last took bytes, as far as samples of its count show."""

    def __init__(self) -> None:
        self._bytes = 0
        self.restart()

    def restart(self) -> None:
        """Count from now."""
        self._since = time.monotonic()

    def note(self, taken_bytes: int) -> None:
        """The peer has taken so many in all."""
        if taken_bytes >= self._bytes + _LEAST_PROGRESS_BYTES:
            self._bytes = taken_bytes
            self.restart()

    @property
    def stalled_seconds(self) -> float:
        """Since the last progress or restart."""
        return time.monotonic() - self._since
