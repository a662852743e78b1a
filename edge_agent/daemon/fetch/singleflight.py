"""Request coalescing: one fetch at a time for each item, shared by all who need it."""

import asyncio
from collections.abc import Coroutine
from typing import Any, NamedTuple, TypeAlias

from edge_agent.daemon.samples import CachedItem
from edge_agent.v1.reader_pb2 import TIER_UNSPECIFIED, Tier


class LoadResult(NamedTuple):
    """The result of a miss. It carries the sample, which the cache may not have kept."""

    copy: CachedItem | None = None
    tier: Tier.ValueType = TIER_UNSPECIFIED
    answered_by: str = ""


FAILED = LoadResult()
Flight: TypeAlias = asyncio.Task[LoadResult]


class SingleFlight:
    """The running fetches, by item.

    A fetch runs in a task of its own, so that it outlives a reader who gives up.
    """

    def __init__(self) -> None:
        self._flights: dict[int, Flight] = {}

    def running(self, item: int) -> Flight | None:
        """The item's fetch, if one is under way."""
        flight = self._flights.get(item)
        return None if flight is None or flight.done() else flight

    def all_running(self) -> dict[int, Flight]:
        """The fetches that are under way, by item."""
        return {item: flight for item, flight in self._flights.items() if not flight.done()}

    def start(self, item: int, fetch: Coroutine[Any, Any, LoadResult]) -> Flight:
        """Begin a fetch of an item that has none running."""
        flight = self._flights[item] = asyncio.create_task(fetch)
        flight.add_done_callback(lambda _: self._forget(item, flight))
        return flight

    async def abandon(self) -> None:
        """Cancel them all. Those who wait see a failure."""
        running = [flight for flight in self._flights.values() if flight.cancel()]
        await asyncio.gather(*running, return_exceptions=True)

    def _forget(self, item: int, flight: Flight) -> None:
        """Its outcome would keep a payload alive."""
        if self._flights.get(item) is flight:
            del self._flights[item]


async def outcome_of(flight: Flight) -> LoadResult:
    """Wait for a fetch. Cancelling the wait leaves the fetch alone."""
    await asyncio.wait([flight])
    return FAILED if flight.cancelled() else flight.result()
