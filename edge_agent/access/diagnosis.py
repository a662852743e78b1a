"""The diagnosis of a TLS failure, for which gRPC mostly says only "Socket closed"."""

import socket
import ssl
from typing import TYPE_CHECKING

from edge_agent.rpc.address import Address

if TYPE_CHECKING:
    from edge_agent.access.credentials import Credentials

_PATIENCE_SECONDS = 1.0
_NOBODY_THERE = ("Connection refused", "No route", "unreachable", "timed out", "resolving")
_EXPIRED, _NOT_YET_VALID, _WRONG_HOST, _WRONG_IP = 10, 9, 62, 64
"""OpenSSL's `X509_V_ERR` numbers."""


def tls_fault(
    address: Address, details: str, credentials: "Credentials | None", demanded: str | None = None
) -> str | None:
    """Shake hands once more, to learn the cause behind gRPC's `details`. It blocks.

    `demanded` is the name that the node must have, if that is not its host.
    """
    if any(words in details for words in _NOBODY_THERE):
        return None
    try:
        if credentials is None:
            return _fault_without_tls(address)
        return _fault_with_tls(address, credentials, demanded)
    except (OSError, ValueError):
        return None


def _fault_without_tls(address: Address) -> str | None:
    context = _context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with _connect(address) as plain, context.wrap_socket(plain) as connection:
        if connection.selected_alpn_protocol() != "h2":
            return None
    return "the node uses TLS; give a folder from `freshedge certs` as --certs"


def _fault_with_tls(
    address: Address, credentials: "Credentials", demanded: str | None
) -> str | None:
    context, folder = _context(), credentials.folder
    context.load_verify_locations(cadata=credentials.authorities_pem.decode(errors="ignore"))
    context.load_cert_chain(*credentials.paths)
    with _connect(address) as plain:
        try:
            connection = context.wrap_socket(plain, server_hostname=demanded or address.host)
        except ssl.SSLCertVerificationError as error:
            return _fault_of_certificate(error.verify_code, address, credentials, demanded)
        except ssl.SSLError as error:
            if error.reason not in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
                raise
            return "the node does not use TLS; leave out --certs, and unset FRESHEDGE_CERTS"
    with connection:
        if connection.selected_alpn_protocol() != "h2":
            return None
        try:
            # In TLS 1.3 a refusal of our certificate comes only after the handshake.
            if connection.recv(1):
                return None
        except (ssl.SSLError, ConnectionError):
            pass
    return f"the node refuses the certificate in {folder}; is its authority new, or a clock wrong?"


def _fault_of_certificate(
    code: int, address: Address, credentials: "Credentials", demanded: str | None
) -> str:
    if code in (_EXPIRED, _NOT_YET_VALID):
        return "the node's certificate has expired, or a clock is wrong; renew it, and reload"
    if code not in (_WRONG_HOST, _WRONG_IP):
        return f"the node's certificate is from an authority that {credentials.folder} lacks"
    if demanded:
        return "the certificate there is another node's, or is revoked"
    return f"the node's certificate does not cover {address.host}; see `freshedge certs --host`"


def _context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    return context


def _connect(address: Address) -> socket.socket:
    return socket.create_connection(address, _PATIENCE_SECONDS)
