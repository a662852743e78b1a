"""Who is at the other end of a gRPC call."""

from typing import Any
from urllib.parse import unquote

from edge_agent.address import Address


def caller_name(context: Any) -> str:
    """The caller, as a history names it."""
    return unquote(context.peer()).partition(":")[2].rpartition(":")[0]


def is_loopback_peer(peer: str) -> bool:
    """Whether a caller, as gRPC names it (`ipv4:127.0.0.1:5000`), is on this machine."""
    try:
        return Address.parse(unquote(peer).partition(":")[2]).is_loopback
    except ValueError:
        return False
