"""The authority's folder: its keys, the token and the revocations. No node needs it."""

import secrets
from datetime import datetime
from enum import StrEnum
from pathlib import Path

from edge_agent.access import credentials as files
from edge_agent.access.certificates import Pair, check_dates, new_authority
from edge_agent.access.holders import Holder
from edge_agent.errors import BadInputError
from edge_agent.formats.files import naming, read_bytes, replacing


class Rotation(StrEnum):
    """The steps by which one authority replaces another. Each must reach every holder first."""

    ADD = "add"
    SWITCH = "switch"
    DROP = "drop"


class Authority:
    """An authority. `current.pem` signs; `next.pem` and `previous.pem` are only trusted."""

    def __init__(self, folder: Path, now: datetime) -> None:
        self._folder, self._now = folder, now
        self._current, self._next, self._previous = (
            folder / f"{name}.pem" for name in ("current", "next", "previous")
        )
        self._token, self._revoked = folder / files.TOKEN_FILE, folder / files.REVOKED_FILE

    @property
    def exists(self) -> bool:
        """Whether it has been made."""
        return self._current.exists()

    def create(self) -> None:
        """The key comes last, so that a run which was cut short is begun again."""
        with naming(self._folder):
            self._folder.mkdir(exist_ok=True)
        self.replace_token()
        write_if_changed(self._revoked, files.format_revoked({}))
        self._write_new(self._current)

    def signer(self) -> Pair:
        """The pair that signs new certificates."""
        return _read_pair(self._current)

    def check_signer(self) -> None:
        """Refuse to sign what no node would take."""
        try:
            check_dates(self.signer().certificate, self._now)
        except ValueError:
            cause = "is not valid today; check the clock, or replace it with --authority"
            raise BadInputError(f"{self._current}: {cause}") from None

    def trusted_pem(self) -> bytes:
        """The certificates that every holder should trust."""
        paths = (self._current, self._next, self._previous)
        pems = {_read_pair(path).certificate_pem for path in paths if path.exists()}
        return b"".join(sorted(pems))

    def token(self) -> bytes:
        """The fleet's HTTP token."""
        return files.read_token(self._token)

    def replace_token(self) -> None:
        """Draw a new one."""
        write_if_changed(self._token, f"{secrets.token_hex(32)}\n".encode())

    def revoked(self) -> dict[str, int]:
        """See `read_revoked`."""
        return files.read_revoked(self._revoked)

    def revoke(self, holder: Holder) -> None:
        """Void every certificate that the holder has had so far."""
        revoked = self.revoked()
        revoked[holder.key] = revoked.get(holder.key, 0) + 1
        write_if_changed(self._revoked, files.format_revoked(revoked))

    def rotate(self, step: Rotation) -> None:
        """Take a step, if it is the one that is due."""
        due = Rotation.DROP if self._previous.exists() else Rotation.ADD
        due = Rotation.SWITCH if self._next.exists() else due
        if step != due:
            raise BadInputError(f"{self._folder}: --authority {step}: the next step is {due}")
        with naming(self._folder):
            if step == Rotation.ADD:
                self._write_new(self._next)
            elif step == Rotation.SWITCH:
                write_if_changed(self._previous, self._current.read_bytes())
                self._next.replace(self._current)
            else:
                self._previous.unlink()

    def _write_new(self, path: Path) -> None:
        pair = new_authority(self._now)
        write_if_changed(path, pair.certificate_pem + pair.key_pem)


def write_if_changed(path: Path, content: bytes) -> bool:
    """Gives whether the file had to be written."""
    if path.is_file() and read_bytes(path, files.MAX_FILE_BYTES) == content:
        return False
    with replacing(path) as file:
        file.write(content)
    return True


def _read_pair(path: Path) -> Pair:
    pem = read_bytes(path, files.MAX_FILE_BYTES)
    try:
        return Pair.parse(pem, pem)
    except ValueError as error:
        raise BadInputError(f"{path}: {error}") from None
