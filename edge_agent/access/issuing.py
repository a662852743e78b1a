"""The work of `freshedge certs`, which updates a tree of folders, one for each holder."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal, NamedTuple

from cryptography import x509

from edge_agent.access import certificates
from edge_agent.access import credentials as files
from edge_agent.access.authority import Authority, Rotation, write_if_changed
from edge_agent.access.certificates import Pair
from edge_agent.access.holders import NODE_DOMAIN, Holder, Identity, Role
from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import check_name
from edge_agent.formats.files import naming
from edge_agent.formats.suggestions import did_you_mean
from edge_agent.rpc.address import parse_host

_LOOPBACK = {"localhost", "127.0.0.1", "::1"}
_EVERY_INTERFACE = {"0.0.0.0", "::"}
_HOLDERS_FILES = (files.CERTIFICATE_FILE, files.KEY_FILE, files.AUTHORITIES_FILE, files.TOKEN_FILE)


@dataclass(frozen=True)
class IssueRequest:
    """The flags of the command. With none, only what is missing or unusable is made."""

    readers: Sequence[str] = ()
    operators: Sequence[str] = ()
    hosts: Sequence[str] = ()
    days: int = 730
    renew: bool = False
    revoke: Sequence[str] = ()
    new_token: bool = False
    rotation: Rotation | None = None


class Issued(NamedTuple):
    """The result for one holder's folder. One that is `updated` has kept its certificate."""

    holder: Holder
    folder: Path
    change: Literal["made", "renewed", "updated", "kept", "removed"]
    expires_at: datetime | None


def issue_all(
    fleet: Fleet, out: Path, order: IssueRequest, now: datetime | None = None
) -> list[Issued]:
    """Carry out the order. A wrong flag is refused before any file is written."""
    now = now or datetime.now(UTC)
    wanted = _node_hosts(fleet, order.hosts)
    wanted |= {_named(Role.READER, name): set() for name in order.readers}
    wanted |= {_named(Role.OPERATOR, name): set() for name in order.operators}
    with _alone_in(out):
        found = _holders_in(out)
        for role in (Role.READER, Role.OPERATOR):
            if not any(holder.role == role for holder in [*wanted, *found]):
                wanted[Holder(role, role.value)] = set()
        authority = Authority(out / "authority", now)
        if found and not authority.exists:
            cause = "is missing; put it back, or give an empty --out to start afresh"
            raise BadInputError(f"{out / 'authority' / 'current.pem'}: {cause}")
        revoked = {_to_revoke(key, [*wanted, *found]) for key in order.revoke}
        _update_authority(authority, order, revoked)
        done = [_remove(out, holder) for holder in sorted(revoked.difference(wanted))]
        wanted |= {holder: set() for holder in found if holder not in {*wanted, *revoked}}
        writer = _Writer(authority, order, now)
        return [writer.update(out, *entry) for entry in wanted.items()] + done


def _update_authority(authority: Authority, order: IssueRequest, revoked: set[Holder]) -> None:
    if not authority.exists:
        authority.create()
    if order.rotation:
        authority.rotate(order.rotation)
    authority.check_signer()
    if order.new_token:
        authority.replace_token()
    for holder in revoked:
        authority.revoke(holder)


class _Writer:
    def __init__(self, authority: Authority, order: IssueRequest, now: datetime) -> None:
        self._order, self._now = order, now
        self._signer, self._revoked = authority.signer(), authority.revoked()
        self._shared = {
            files.AUTHORITIES_FILE: authority.trusted_pem(),
            files.TOKEN_FILE: authority.token() + b"\n",
        }

    def update(self, out: Path, holder: Holder, hosts: set[str]) -> Issued:
        folder, contents = out / holder.folder, dict(self._shared)
        identity = Identity(holder, self._revoked.get(holder.key, 0))
        if holder.role == Role.NODE:
            contents[files.REVOKED_FILE] = files.format_revoked(self._revoked)
        earlier = _certificate_in(folder)
        if earlier and (other := certificates.identity_of(earlier).holder) != holder:
            raise BadInputError(f"{folder}: is for {other}, and cannot also be for {holder}")
        if earlier and not self._order.renew and self._is_good(folder, identity, hosts):
            certificate = earlier
        else:
            hosts = hosts | (certificates.hosts_of(earlier) if earlier else set())
            lifetime = timedelta(days=self._order.days)
            pair = certificates.issue(self._signer, identity, hosts, self._now, lifetime)
            contents |= {files.KEY_FILE: pair.key_pem, files.CERTIFICATE_FILE: pair.certificate_pem}
            certificate = pair.certificate
        with naming(folder):
            folder.mkdir(parents=True, exist_ok=True)
        written = [write_if_changed(folder / name, content) for name, content in contents.items()]
        expires_at = certificate.not_valid_after_utc
        if certificate is earlier:
            return Issued(holder, folder, "updated" if any(written) else "kept", expires_at)
        return Issued(holder, folder, "renewed" if earlier else "made", expires_at)

    def _is_good(self, folder: Path, identity: Identity, hosts: set[str]) -> bool:
        try:
            pems = [
                (folder / name).read_bytes() for name in (files.CERTIFICATE_FILE, files.KEY_FILE)
            ]
            certificate = Pair.parse(*pems).certificate
            certificates.check_dates(certificate, self._now)
        except (OSError, ValueError):
            return False
        return (
            certificates.identity_of(certificate) == identity
            and certificates.is_issued_by(certificate, self._signer.certificate)
            and hosts <= certificates.hosts_of(certificate)
        )


@contextmanager
def _alone_in(out: Path) -> Iterator[None]:
    """Whatever is made in this block is its owner's alone from the start. Other runs wait."""
    mask = os.umask(0o077)
    try:
        with naming(out):
            out.mkdir(parents=True, exist_ok=True)
            lock = os.open(out, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)
    finally:
        os.umask(mask)


def _certificate_in(folder: Path) -> x509.Certificate | None:
    with suppress(OSError, ValueError):
        certificate = x509.load_pem_x509_certificate((folder / files.CERTIFICATE_FILE).read_bytes())
        certificates.identity_of(certificate)
        return certificate
    return None


def _holders_in(out: Path) -> list[Holder]:
    found = (_certificate_in(folder) for role in Role for folder in sorted(out.glob(f"{role}s/*")))
    return list(dict.fromkeys(certificates.identity_of(each).holder for each in found if each))


def _remove(out: Path, holder: Holder) -> Issued:
    folder = out / holder.folder
    with naming(folder):
        for name in (*_HOLDERS_FILES, files.REVOKED_FILE):
            (folder / name).unlink(missing_ok=True)
    with suppress(OSError):  # the user's own files stay
        folder.rmdir()
    return Issued(holder, folder, "removed", None)


def _named(role: Role, name: str) -> Holder:
    try:
        if not name.encode():
            raise ValueError("a name is not empty")
        return Holder(role, check_name(name))
    except ValueError as error:
        cause = "not valid UTF-8" if isinstance(error, UnicodeError) else error
        raise BadInputError(f"--{role} {name!r}: {cause}") from None


def _to_revoke(key: str, holders: list[Holder]) -> Holder:
    by_key = {holder.key: holder for holder in holders}
    if key not in by_key:
        hint = did_you_mean(key, by_key)
        raise BadInputError(f"--revoke {key!r}: no folder is for this ROLE:NAME{hint}")
    return by_key[key]


def _node_hosts(fleet: Fleet, extra: Sequence[str]) -> dict[Holder, set[str]]:
    hosts = {}
    for number, node in enumerate(fleet.nodes):
        stated = [fleet.grpc_address(number).host, fleet.http_address(number).host, node.listen]
        place = f"{fleet.path}: node {node.name!r}"
        hosts[node.name] = {_covered(host, place) for host in stated if host} | _LOOPBACK
    for text in extra:
        name, is_for_one, host = text.rpartition("=")
        if is_for_one and name not in hosts:
            hint = did_you_mean(name, hosts)
            raise BadInputError(f"--host {text!r}: no node is named {name!r}{hint}")
        for each in [name] if is_for_one else hosts:
            hosts[each].add(_covered(host, "--host"))
    return {Holder(Role.NODE, name): own - _EVERY_INTERFACE for name, own in hosts.items()}


def _covered(text: str, place: str) -> str:
    """A host as a certificate writes it."""
    try:
        host = parse_host(text).encode("idna").decode().lower().removesuffix(".")
    except ValueError:
        raise BadInputError(f"{place}: {text!r} is not a host name or an IP address") from None
    if host.endswith(NODE_DOMAIN):
        raise BadInputError(f"{place}: {text!r}: names below {NODE_DOMAIN} are kept for nodes")
    return host
