"""The credentials of a running node, which a reload may replace.

cryptography takes 8 MB, so it is imported only once a node has a keyring.
"""

import hmac
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import grpc

from edge_agent.access.holders import Holder, Role, tls_name
from edge_agent.errors import BadInputError
from edge_agent.rpc.address import Address
from edge_agent.rpc.channels import dial_options, target

if TYPE_CHECKING:
    from edge_agent.access.credentials import Credentials

_KNOWN_CALLERS = 4096


@dataclass(frozen=True)
class NodeFolder:
    """The contents of a node's folder."""

    credentials: "Credentials"
    revoked: dict[str, int]
    token: bytes = field(repr=False)
    https: ssl.SSLContext = field(compare=False)


class Keyring:
    """A node's current credentials, which are consulted at each handshake and each call."""

    def __init__(self, folder: Path, node_name: str) -> None:
        self._folder, self._holder = folder, Holder(Role.NODE, node_name)
        self._held = self._offered = self.read()
        self._callers: dict[bytes, tuple[Holder, float]] = {}
        self.on_change: list[Callable[[], None]] = []

    @property
    def credentials(self) -> "Credentials":
        """Those in force."""
        return self._held.credentials

    def read(self) -> NodeFolder:
        """The folder as it is now, not yet in force. Raises `BadInputError`."""
        from edge_agent.access import credentials as files

        folder = self._folder
        credentials = files.read_credentials(folder)
        if credentials.holder != self._holder:
            raise BadInputError(f"{folder}: is for {credentials.holder}, not for {self._holder}")
        https = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        https.load_cert_chain(*credentials.paths)
        revoked = files.read_revoked(folder / files.REVOKED_FILE)
        return NodeFolder(credentials, revoked, files.read_token(folder / files.TOKEN_FILE), https)

    def use(self, folder: NodeFolder) -> bool:
        """Put what `read` gave in force. Gives whether anything differs."""
        if folder == self._held:
            return False
        self._held = folder
        self._callers.clear()
        for callback in self.on_change:
            callback()
        return True

    def earliest_expiry(self) -> datetime:
        """When the node's certificate, or the first of the authorities that it trusts, ends."""
        held = self.credentials
        return min(each.not_valid_after_utc for each in [held.certificate, *held.authorities])

    def admit(self, certificate_pem: bytes) -> Holder:
        """Who showed this certificate. Raises `ValueError` with the cause if it counts no more.

        TLS has checked it, but a connection can outlive a certificate and an authority.
        """
        known = self._callers.get(certificate_pem)
        if known and time.time() < known[1]:
            return known[0]
        (holder, generation), ends = self.credentials.verify(certificate_pem)
        if generation < self._held.revoked.get(holder.key, 0):
            raise ValueError(f"this certificate of {holder} is revoked")
        if len(self._callers) >= _KNOWN_CALLERS:
            self._callers.clear()
        self._callers[certificate_pem] = holder, ends.timestamp()
        return holder

    def is_token(self, offered: bytes) -> bool:
        """Compares in constant time."""
        return hmac.compare_digest(offered, self._held.token)

    def for_grpc_server(self) -> grpc.ServerCredentials:
        """Demands a certificate of every caller, and follows the keyring."""

        def configuration() -> grpc.ServerCertificateConfiguration:
            self._offered = self._held
            held = self._offered.credentials
            pairs = [(held.key_pem, held.certificate_pem)]
            return grpc.ssl_server_certificate_configuration(pairs, held.authorities_pem)

        return grpc.dynamic_ssl_server_credentials(
            configuration(),
            lambda: None if self._offered is self._held else configuration(),  # type: ignore[arg-type,return-value]
            require_client_authentication=True,
        )

    def for_http_server(self) -> ssl.SSLContext:
        """Follows the keyring. OpenSSL makes the call below even if the client names no host."""

        def choose(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            connection.context = self._held.https

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.sni_callback = choose
        return context

    def name_to_demand(self, node_name: str) -> str:
        """The host name that only a good certificate of this other node has."""
        return tls_name(node_name, self._held.revoked.get(Holder(Role.NODE, node_name).key, 0))


def dial_node(name: str, address: Address, keyring: Keyring | None) -> grpc.aio.Channel:
    """A channel to another node. With a keyring, no one else can answer on it."""
    if keyring is None:
        return grpc.aio.insecure_channel(target(address), dial_options(address))
    demanded = ("grpc.ssl_target_name_override", keyring.name_to_demand(name))
    return grpc.aio.secure_channel(
        target(address), keyring.credentials.for_channel(), [*dial_options(address), demanded]
    )
