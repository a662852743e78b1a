"""X.509 certificates, made and read. Keys are P-256, which browsers and gRPC both take."""

import ipaddress
import secrets
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from edge_agent.access.holders import NODE_DOMAIN, Identity, Role, tls_name

_AUTHORITY_LIFETIME = timedelta(days=20 * 365)
_CLOCK_SKEW = timedelta(days=1)
_COMMON_NAME_BYTES = 64


class Pair(NamedTuple):
    """A certificate and its private key."""

    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def parse(cls, certificate_pem: bytes, key_pem: bytes) -> "Pair":
        """Raises `ValueError` with the cause."""
        try:
            certificate = x509.load_pem_x509_certificate(certificate_pem)
        except ValueError:
            raise ValueError("the certificate is damaged, or not in PEM form") from None
        try:
            key = serialization.load_pem_private_key(key_pem, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise ValueError("the key is damaged, encrypted, or not in PEM form") from None
        is_match = key.public_key() == certificate.public_key()
        if not (is_match and isinstance(key, ec.EllipticCurvePrivateKey)):
            raise ValueError("the key is not the certificate's")
        return cls(certificate, key)

    @property
    def certificate_pem(self) -> bytes:
        """The public half."""
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def key_pem(self) -> bytes:
        """The private half, unencrypted."""
        return self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )


def new_authority(now: datetime) -> Pair:
    """Each has a name of its own, because two are trusted at once while one replaces the other."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = f"freshedge authority {secrets.token_hex(6)}"
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    builder = _builder(subject, key, now, now + _AUTHORITY_LIFETIME, is_authority=True)
    return Pair(builder.issuer_name(subject).sign(key, hashes.SHA256()), key)


def issue(
    authority: Pair, identity: Identity, hosts: Iterable[str], now: datetime, lifetime: timedelta
) -> Pair:
    """A new key and its certificate. Only a node's can serve."""
    role, name = identity.holder
    key = ec.generate_private_key(ec.SECP256R1())
    shown = name.encode()[:_COMMON_NAME_BYTES].decode(errors="ignore")
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, role.value),
            x509.NameAttribute(NameOID.COMMON_NAME, shown),
        ]
    )
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(identity.uri)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
    if role == Role.NODE:
        uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        # The earlier generations too, for nodes that have not yet heard of a revocation.
        own = [tls_name(name, generation) for generation in range(identity.generation + 1)]
        names += map(_alternative_name, [*sorted(hosts), *own])
    ends = min(now + lifetime, authority.certificate.not_valid_after_utc)
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    builder = (
        _builder(subject, key, now, ends, is_authority=False)
        .issuer_name(authority.certificate.subject)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(signer, critical=False)
    )
    return Pair(builder.sign(authority.key, hashes.SHA256()), key)


def identity_of(certificate: x509.Certificate) -> Identity:
    """Raises `ValueError` if it states none."""
    with suppress(x509.ExtensionNotFound, ValueError):
        (uri,) = _names(certificate).get_values_for_type(x509.UniformResourceIdentifier)
        return Identity.parse(uri)
    raise ValueError("the certificate states no role; `freshedge certs` makes those that do")


def identity_in(certificate_pem: bytes) -> Identity:
    """The same, of a certificate in PEM form."""
    return identity_of(x509.load_pem_x509_certificate(certificate_pem))


def hosts_of(certificate: x509.Certificate) -> set[str]:
    """The hosts at which readers may dial its node."""
    names = _names(certificate)
    hosts = [*names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress)]
    return {host for host in map(str, hosts) if not host.endswith(NODE_DOMAIN)}


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    """Whether the authority signed it."""
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def check_dates(certificate: x509.Certificate, now: datetime | None = None) -> None:
    """Raise `ValueError` unless it is valid at this time."""
    now = now or datetime.now(UTC)
    if now > (ends := certificate.not_valid_after_utc):
        raise ValueError(
            f"the certificate expired on {ends:%Y-%m-%d}; run `freshedge certs` for a new one"
        )
    if now < (begins := certificate.not_valid_before_utc):
        raise ValueError(f"the certificate is valid only from {begins:%Y-%m-%d}; check the clock")


def _names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _builder(
    subject: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    now: datetime,
    ends: datetime,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(is_authority, 0 if is_authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, ends) - _CLOCK_SKEW)
        .not_valid_after(ends)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
