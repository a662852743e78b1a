"""One fetch at a time for each item, shared by all who want it."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeAlias

from edge_agent.v1.uplink_pb2 import FETCH_OUTCOME_FAILED, FetchOutcome

Outcome: TypeAlias = FetchOutcome.ValueType
Flight: TypeAlias = asyncio.Task[Outcome]


class Flights:
    """A fetch runs in a task of its own, so that it outlives a reader who gives up."""

    def __init__(self) -> None:
        self._flights: dict[int, Flight] = {}

    def running(self, item: int) -> Flight | None:
        """The item's fetch, if one is under way."""
        flight = self._flights.get(item)
        return None if flight is None or flight.done() else flight

    def all_running(self) -> dict[int, Flight]:
        """The fetches that are under way, by item."""
        return {item: flight for item, flight in self._flights.items() if not flight.done()}

    def start(self, item: int, fetch: Coroutine[Any, Any, Outcome]) -> Flight:
        """Begin a fetch of an item that has none running."""
        flight = self._flights[item] = asyncio.create_task(fetch)
        return flight

    async def abandon(self) -> None:
        """Cancel them all. Those who wait see a failure."""
        running = [flight for flight in self._flights.values() if flight.cancel()]
        await asyncio.gather(*running, return_exceptions=True)


async def outcome_of(flight: Flight) -> Outcome:
    """Wait for a fetch. Cancelling the wait leaves the fetch alone."""
    await asyncio.wait([flight])
    return FETCH_OUTCOME_FAILED if flight.cancelled() else flight.result()
