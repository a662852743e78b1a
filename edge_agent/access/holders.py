"""The holders of certificates, and how a certificate names its holder."""

import hashlib
import re
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import quote, unquote

NODE_DOMAIN = "freshedge.invalid"
"""Names below it stand for nodes. No resolver answers for `.invalid`."""
_PLAIN_NAME = re.compile(r"\w[\w.-]*")
_PLAIN_NAME_BYTES = 100


class Role(StrEnum):
    """A holder's role. `calls.py` says what each may do."""

    READER = "reader"
    NODE = "node"
    OPERATOR = "operator"


class Holder(NamedTuple):
    """A role and a name."""

    role: Role
    name: str

    def __str__(self) -> str:
        return f"{self.role} {self.name!r}"

    @property
    def key(self) -> str:
        """As `--revoke` and the list of revocations write it."""
        return f"{self.role}:{self.name}"

    @property
    def folder(self) -> str:
        """Its place below the output of `freshedge certs`. No plain name has a `+`."""
        name = self.name
        if not _PLAIN_NAME.fullmatch(name) or len(name.encode()) > _PLAIN_NAME_BYTES:
            name = re.sub(r"\W", "_", name)[:24] + "+" + _digest(name)[:12]
        return f"{self.role}s/{name}"


class Identity(NamedTuple):
    """A certificate's holder and generation. A revocation starts the holder's next generation."""

    holder: Holder
    generation: int

    @property
    def uri(self) -> str:
        """As an alternative name, since a common name takes only 64 bytes."""
        role, name = self.holder
        return f"freshedge:v1/{role}/{self.generation}/{quote(name, safe='')}"

    @classmethod
    def parse(cls, uri: str) -> "Identity":
        """The reverse of `uri`. Raises `ValueError`."""
        scheme, role, generation, name = uri.split("/")
        if scheme != "freshedge:v1":
            raise ValueError(f"{uri!r} names no holder")
        return cls(Holder(Role(role), unquote(name)), int(generation))


def tls_name(node: str, generation: int) -> str:
    """The host name that one node demands of another, so that TLS itself checks who answers."""
    return f"g{generation}.{_digest(node)[:48]}.{NODE_DOMAIN}"


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()
