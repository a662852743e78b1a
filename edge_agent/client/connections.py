"""A client's connections to its nodes, and the choice of one that is up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import grpc

from edge_agent.access.diagnosis import tls_fault
from edge_agent.client.signal_safe import call_uninterrupted
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.rpc.address import Address
from edge_agent.rpc.channels import dial_options, target
from edge_agent.v1 import operator_pb2_grpc, reader_pb2, reader_pb2_grpc

if TYPE_CHECKING:
    from edge_agent.access.credentials import Credentials

_T = TypeVar("_T")
_Request = TypeVar("_Request")
_SIGN_OF_LIFE_SECONDS = 1.0


class NodeDownError(FreshedgeError):
    """The error for a node that cannot be reached, or does not answer."""


class Connection:
    """A connection to one node. With `has_spare`, a silent node is soon given up."""

    def __init__(
        self,
        address: Address,
        timeout_seconds: float,
        credentials: "Credentials | None",
        *,
        has_spare: bool,
    ) -> None:
        self.timeout_seconds = timeout_seconds
        self._address, self._credentials, self._has_spare = address, credentials, has_spare
        to, options = target(address), dial_options(address)
        if credentials:
            self._channel = grpc.secure_channel(to, credentials.for_channel(), options)
        else:
            self._channel = grpc.insecure_channel(to, options)
        self.reader = reader_pb2_grpc.ReaderServiceStub(self._channel)
        self.operator = operator_pb2_grpc.OperatorServiceStub(self._channel)

    def ask(
        self,
        method: "grpc.UnaryUnaryMultiCallable[_Request, _T]",
        request: _Request,
        timeout_seconds: float | None = None,
    ) -> _T:
        """Make a call of one of the stubs, within `calling`."""
        return call_uninterrupted(method, request, timeout=timeout_seconds or self.timeout_seconds)

    def result(self, call: "grpc.Future[_T]") -> _T:
        """Wait for a call. A slow sensor and a frozen node look alike, so the node is asked."""
        try:
            while True:
                with suppress(grpc.FutureTimeoutError):
                    return call.result(_SIGN_OF_LIFE_SECONDS / 2 if self._has_spare else None)
                self.check_alive()
        finally:
            call.cancel()

    def check_alive(self) -> None:
        """Raise unless the node answers an empty read, where there is another to turn to."""
        if self._has_spare:
            with self.calling(_SIGN_OF_LIFE_SECONDS):
                request = reader_pb2.GetReadingsRequest()
                self.ask(self.reader.GetReadings, request, _SIGN_OF_LIFE_SECONDS)

    def close(self) -> None:
        """Drop the connection, and end the calls that are under way."""
        call_uninterrupted(self._channel.close)

    @contextmanager
    def calling(self, timeout_seconds: float | None = None) -> Iterator[None]:
        """Turn gRPC's errors into the product's."""
        try:
            yield
        except UnicodeError:
            raise BadInputError("a sensor's name is not valid UTF-8") from None
        except grpc.RpcError as error:
            code, cause = error.code(), error.details()
            if code == grpc.StatusCode.INVALID_ARGUMENT:
                raise BadInputError(cause) from None
            if code == grpc.StatusCode.UNAVAILABLE:
                cause = tls_fault(self._address, cause or "", self._credentials) or (
                    f"no node answers; is it running, and is this its gRPC port? ({cause})"
                )
            elif code == grpc.StatusCode.DEADLINE_EXCEEDED:
                cause = f"no answer within {timeout_seconds or self.timeout_seconds:g} s"
            else:
                raise FreshedgeError(f"{self._address}: {cause}") from None
            raise NodeDownError(f"{self._address}: {cause}") from None


class Connections:
    """Connections with failover: a node is used until it is down, and then the next in the list."""

    def __init__(
        self, addresses: str | Sequence[str], timeout_seconds: float, certs: str | Path | None
    ) -> None:
        texts = (addresses if isinstance(addresses, str) else ",".join(addresses)).split(",")
        try:
            parsed = dict.fromkeys(Address.parse(text.strip()) for text in texts)
        except ValueError as error:
            raise BadInputError(str(error)) from None
        credentials = None
        if certs is not None:
            # cryptography is slow to import, and a plain `get` should start at once.
            from edge_agent.access.credentials import read_credentials  # noqa: PLC0415

            credentials = read_credentials(Path(certs))
        self.all = [
            Connection(to, timeout_seconds, credentials, has_spare=len(parsed) > 1) for to in parsed
        ]
        self.in_use = self.all[0]

    def first_up(self, call: Callable[[Connection], _T]) -> _T:
        """Make a call at the first node that answers."""
        failures: list[NodeDownError] = []
        while True:
            node = self.in_use
            try:
                with node.calling():
                    return call_uninterrupted(call, node)
            except NodeDownError as error:
                self.pass_over(node, error, failures)

    def pass_over(
        self, node: Connection, error: NodeDownError, failures: list[NodeDownError]
    ) -> None:
        """Go on to the next node, or raise once as many have failed in a row as there are."""
        failures.append(error)
        if self.in_use is node:
            self.in_use = self.all[(self.all.index(node) + 1) % len(self.all)]
        if len(failures) >= len(self.all):
            raise FreshedgeError("; ".join(map(str, failures))) from None

    def close(self) -> None:
        """Drop them all."""
        for node in self.all:
            node.close()
