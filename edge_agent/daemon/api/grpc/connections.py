"""The bounds on gRPC's connections, and on the replies that wait on them.

gRPC times out idle connections itself. It has no way to end a call whose reader takes nothing, as
a status waits behind the reply. So the call's socket is found among the process's files.
"""

import asyncio
import ipaddress
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import unquote

import grpc

from edge_agent.daemon.api.replies import ReplyBudget, UnsentReply
from edge_agent.daemon.api.tcp import Traffic, discard_unsent, traffic_of
from edge_agent.daemon.metrics.registry import Metrics
from edge_agent.limits import NEW_CONNECTION_SECONDS, SMALL_MESSAGE_BYTES, ConnectionLimits
from edge_agent.rpc.abort import Context
from edge_agent.rpc.channels import SERVER_OPTIONS, Options

_Peer = tuple[str, int]
_SCAN_EVERY_SECONDS = 0.5
_FILES_PER_SECOND = 2_000
_FULL_SHARE = 0.75
_UNPINGED_SECONDS = 2 * dict(SERVER_OPTIONS)["grpc.keepalive_time_ms"] / 1000
"""A connection with a call open is pinged, so it is never quiet for this long."""


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """gRPC logs a write to a reader that has gone as an error, whose frames keep the reply."""
    error = record.exc_info[1] if record.exc_info else None
    if isinstance(error, grpc.aio.InternalError) and '"execute_batch"' in str(error):
        error.__traceback__ = None
        return False
    return True


logging.getLogger("grpc._cython.cygrpc").addFilter(_is_worth_logging)


class GrpcPort:
    """The options of a gRPC server, and the bounds that it has no option for."""

    def __init__(
        self,
        number: int,
        metrics: Metrics,
        limits: ConnectionLimits,
        most_connections: int,
        budget: ReplyBudget,
    ) -> None:
        self._sockets, self._metrics, self._most = _Sockets(number), metrics, most_connections
        self.budget = budget
        self.options: Options = [
            *SERVER_OPTIONS,
            ("grpc.max_allowed_incoming_connections", most_connections),
            # It runs until the peer's first HTTP/2 settings, so it covers TLS and silence alike.
            ("grpc.server_handshake_timeout_ms", round(1000 * limits.request_seconds)),
            ("grpc.max_connection_idle_ms", round(1000 * limits.idle_channel_seconds)),
        ]

    async def keep_places_free(self) -> None:
        """gRPC refuses connections at its cap, so near it the longest idle are closed."""
        while True:
            if (files := len(_open_files())) > self._most * _FULL_SHARE:
                closed = await asyncio.to_thread(self._close_idle)
                self._metrics.dropped_connections["full"].inc(closed)
            # Looking at thousands of files takes a while, and must not take much of the time.
            await asyncio.sleep(max(_SCAN_EVERY_SECONDS, files / _FILES_PER_SECOND))

    def _close_idle(self) -> int:
        peers = self._sockets.scan()
        if (excess := len(peers) - int(self._most * _FULL_SHARE)) <= 0:
            return 0
        idle = sorted((seconds, peer) for peer in peers if (seconds := self._idle_seconds(peer)))
        for _, peer in idle[-excess:]:
            self._sockets.reset(peer)
        return len(idle[-excess:])

    def _idle_seconds(self, peer: _Peer) -> float:
        """0 for a connection that may have a call open."""
        if (traffic := self._sockets.traffic(peer)) is None:
            return 0
        least = _UNPINGED_SECONDS if traffic.received_bytes else NEW_CONNECTION_SECONDS
        return traffic.quiet_seconds if traffic.quiet_seconds > least else 0

    def hold(self, size_bytes: int, context: Context, *, expires: bool = True) -> UnsentReply:
        """See `ReplyBudget.hold`."""
        recipient = _GrpcRecipient(self._sockets, context.peer())
        return self.budget.hold(size_bytes, recipient, expires=expires)

    def hold_until_sent(self, size_bytes: int, context: Context) -> None:
        """For the reply that a handler is about to return. Its task ends once that has gone."""
        if size_bytes > SMALL_MESSAGE_BYTES and (task := asyncio.current_task()):
            task.add_done_callback(self.hold(size_bytes, context).release)


class _Sockets:
    """The sockets that gRPC has accepted on a port. Only Linux lists them."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._files: dict[_Peer, int] = {}
        self._next_scan_at = 0.0

    def scan(self) -> list[_Peer]:
        """Look at every open file, and give the peers that are connected."""
        self._files = files = {p: file for file in _open_files() if (p := self._peer_at(file))}
        self._next_scan_at = time.monotonic() + _SCAN_EVERY_SECONDS
        return list(files)

    def traffic(self, peer: _Peer) -> Traffic | None:
        """None if its socket is not found."""
        with self._of(peer) as connection:
            return traffic_of(connection) if connection else None

    def reset(self, peer: _Peer) -> None:
        """gRPC then finds the connection broken, and closes it."""
        with self._of(peer) as connection, suppress(OSError):
            if connection:
                discard_unsent(connection)
                connection.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def _of(self, peer: _Peer) -> Iterator[socket.socket | None]:
        """A duplicate, since gRPC's threads may close the file and reuse its number at any time."""
        may_scan = time.monotonic() >= self._next_scan_at
        if may_scan and self._peer_at(self._files.get(peer, -1)) != peer:
            self.scan()
        duplicate = None
        if self._peer_at(file := self._files.get(peer, -1)) == peer:
            with suppress(OSError):
                duplicate = socket.socket(fileno=os.dup(file))
        if duplicate is None:
            yield None
            return
        with duplicate:
            yield duplicate if self._peer_at(duplicate.fileno()) == peer else None

    def _peer_at(self, file: int) -> _Peer | None:
        with suppress(OSError, ValueError):
            borrowed = socket.socket(fileno=file)
            try:
                is_ip = borrowed.family in (socket.AF_INET, socket.AF_INET6)
                if is_ip and borrowed.getsockname()[1] == self._port:
                    return _peer(*borrowed.getpeername()[:2])
            finally:
                borrowed.detach()
        return None


class _GrpcRecipient:
    def __init__(self, sockets: _Sockets, uri: str) -> None:
        self._sockets, self._uri = sockets, uri
        self._task = asyncio.current_task()

    def taken_bytes(self) -> int | None:
        traffic = self._sockets.traffic(self._peer())
        return None if traffic is None else traffic.acked_bytes

    def reset(self) -> None:
        # First, since the error of a failed write can keep the reply until it is collected.
        if self._task:
            self._task.cancel()
        self._sockets.reset(self._peer())

    def _peer(self) -> _Peer:
        """From `ipv4:127.0.0.1:5000` or `ipv6:%5B::1%5D:5000`."""
        host, _, port = unquote(self._uri).partition(":")[2].rpartition(":")
        try:
            return _peer(host.strip("[]"), int(port))
        except ValueError:
            return "", 0


def _open_files() -> list[int]:
    try:
        return list(map(int, os.listdir("/proc/self/fd")))  # noqa: PTH208
    except OSError:
        return []


def _peer(host: str, port: int) -> _Peer:
    address = ipaddress.ip_address(host.partition("%")[0])
    return str(getattr(address, "ipv4_mapped", None) or address), port
