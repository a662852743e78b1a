"""What the daemon asks of a sensor protocol."""

from typing import NamedTuple, Protocol

from edge_agent.fleet.schema import SensorSpec


class Reply(NamedTuple):
    """What a source sent."""

    payload: bytes
    content_type: str = ""


class SourceError(Exception):
    """A fetch gave no sample. The message is logged, so it never quotes the source's URL."""


class Driver(Protocol):
    """Fetches from all of a node's sources of one protocol."""

    async def fetch(self, sensor: SensorSpec) -> Reply:
        """Ask the sensor once, or raise `SourceError`. The caller cancels it on a timeout."""

    async def close(self) -> None:
        """Drop all connections."""
