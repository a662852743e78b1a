"""One holder's folder, read and checked."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import grpc
from cryptography import x509

from edge_agent.access.certificates import Pair, check_dates, identity_of, is_issued_by
from edge_agent.access.holders import Holder, Identity
from edge_agent.errors import BadInputError
from edge_agent.formats.files import read_bytes

AUTHORITIES_FILE = "ca.pem"
CERTIFICATE_FILE = "cert.pem"
KEY_FILE = "key.pem"
TOKEN_FILE = "token"
REVOKED_FILE = "revoked.json"
MAX_FILE_BYTES = 2**20

_TOKEN = re.compile(rb"[\w.~+/=-]{16,512}")
_REVOKED_VERSION = 1


@dataclass(frozen=True)
class Credentials:
    """A holder's certificate and key, and the authorities that it trusts."""

    folder: Path
    holder: Holder
    certificate: x509.Certificate
    authorities: list[x509.Certificate]
    certificate_pem: bytes = field(repr=False)
    authorities_pem: bytes = field(repr=False)
    key_pem: bytes = field(repr=False)

    @property
    def paths(self) -> tuple[Path, Path]:
        """Of the certificate and the key, which Python's `ssl` takes only from files."""
        return self.folder / CERTIFICATE_FILE, self.folder / KEY_FILE

    def verify(self, certificate_pem: bytes) -> tuple[Identity, datetime]:
        """Whose certificate this is, and until when. Raises `ValueError` unless it is good now."""
        certificate = x509.load_pem_x509_certificate(certificate_pem)
        if not any(is_issued_by(certificate, each) for each in self.authorities):
            raise ValueError("the certificate's authority is no longer trusted")
        check_dates(certificate)
        return identity_of(certificate), certificate.not_valid_after_utc

    def for_channel(self) -> grpc.ChannelCredentials:
        """To dial a node with."""
        return grpc.ssl_channel_credentials(
            self.authorities_pem, self.key_pem, self.certificate_pem
        )


def read_credentials(folder: Path) -> Credentials:
    """Raises `BadInputError` for whatever would fail a handshake, since TLS gives no cause."""
    if not folder.is_dir():
        raise BadInputError(f"{folder}: is not a folder; `freshedge certs` makes one for each user")
    if not (folder / CERTIFICATE_FILE).exists() and (folder / "nodes").is_dir():
        raise BadInputError(f"{folder}: give one folder in its nodes, readers or operators")
    certificate_pem, key_pem, authorities_pem = (
        read_bytes(folder / name, MAX_FILE_BYTES)
        for name in (CERTIFICATE_FILE, KEY_FILE, AUTHORITIES_FILE)
    )
    try:
        authorities = x509.load_pem_x509_certificates(authorities_pem)
    except ValueError:
        raise BadInputError(f"{folder / AUTHORITIES_FILE}: damaged, or not in PEM form") from None
    try:
        certificate = Pair.parse(certificate_pem, key_pem).certificate
        holder = identity_of(certificate).holder
        check_dates(certificate)
    except ValueError as error:
        raise BadInputError(f"{folder}: {error}") from None
    if not any(is_issued_by(certificate, authority) for authority in authorities):
        raise BadInputError(f"{folder}: no authority in {AUTHORITIES_FILE} signed the certificate")
    return Credentials(
        folder, holder, certificate, authorities, certificate_pem, authorities_pem, key_pem
    )


def read_token(path: Path) -> bytes:
    """The HTTP token. An empty or short one would open the port to all."""
    token = read_bytes(path, MAX_FILE_BYTES).strip()
    if not _TOKEN.fullmatch(token):
        raise BadInputError(f"{path}: a token is one word of 16 to 512 letters, digits and -._~+/=")
    return token


def read_revoked(path: Path) -> dict[str, int]:
    """For each `Holder.key` that was ever revoked, the first generation that is still good."""
    try:
        document = json.loads(read_bytes(path, MAX_FILE_BYTES))
        if document["version"] == _REVOKED_VERSION:
            return {key: int(generation) for key, generation in document["generations"].items()}
    except (ValueError, TypeError, KeyError, AttributeError):
        pass
    raise BadInputError(f"{path}: damaged, or written by a later release of freshedge")


def format_revoked(generations: Mapping[str, int]) -> bytes:
    """What `read_revoked` reads."""
    document = {"version": _REVOKED_VERSION, "generations": generations}
    return f"{json.dumps(document, indent=2, sort_keys=True)}\n".encode()
