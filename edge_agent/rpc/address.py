"""Addresses written as HOST:PORT."""

import ipaddress
import re
from typing import NamedTuple

from edge_agent.errors import BadInputError

_FORM = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]*)):(?P<port>[0-9]{1,5})")


def parse_host(text: str) -> str:
    """A host name or an IP address, with no port."""
    try:
        return str(ipaddress.ip_address(text.removeprefix("[").removesuffix("]")))
    except ValueError:
        if re.fullmatch(r"[\w.-]+", text):
            return text
    raise ValueError(f"{text!r} is not a host name or an IP address without a port")


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read `HOST:PORT`, `[IPV6]:PORT`, or `:PORT` for loopback."""
        match = _FORM.fullmatch(text)
        if not match or not 0 < int(match["port"]) < 2**16:
            raise ValueError(f"{text!r} is not HOST:PORT with a port from 1 to 65535")
        return cls(match["v6"] or match["host"] or "127.0.0.1", int(match["port"]))

    @classmethod
    def after(cls, flag: str, text: str) -> "Address":
        """The same for a flag's value, or a `BadInputError` that names the flag."""
        try:
            return cls.parse(text)
        except ValueError as error:
            raise BadInputError(f"{flag}: {error}") from None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach the host."""
        try:
            ip = ipaddress.ip_address(self.host)
        except ValueError:
            return self.host == "localhost"
        return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback
