"""All of a node's sources. A new protocol is a file, and a line in the table of `urls.py`."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import nullcontext
from pkgutil import resolve_name

from edge_agent.fleet.fleet import Fleet
from edge_agent.sources.credentials import sources_of
from edge_agent.sources.driver import Driver, Reply, Source, SourceError
from edge_agent.sources.urls import scheme_of


class _Queue:
    def __init__(self) -> None:
        self.turn = asyncio.Lock()
        self.turn_of_the_hung = asyncio.Lock()
        """Taken first by those that last timed out, so that the rest wait for one at most."""


class Drivers:
    """Making one reads the items' secrets, or raises `BadInputError`, and connects to nothing."""

    def __init__(self, fleet: Fleet, items: Iterable[int]) -> None:
        self._sources = sources_of(fleet, items)
        names = {item: scheme_of(source.url).driver for item, source in self._sources.items()}
        drivers: dict[str, Driver] = {name: resolve_name(name)() for name in set(names.values())}
        self._driver = {item: drivers[name] for item, name in names.items()}
        self._queues: dict[Hashable, _Queue] = defaultdict(_Queue)
        self._hung: set[int] = set()

    def listen(self, tell: Callable[[int, Reply | SourceError], None]) -> None:
        """Subscribe, and pass on what items send unasked. Call it once, before any fetch."""
        item_of = {source: item for item, source in self._sources.items()}
        shares: dict[Driver, list[Source]] = defaultdict(list)
        for source, item in item_of.items():
            shares[self._driver[item]].append(source)
        for driver, sources in shares.items():
            driver.listen(sources, lambda source, news: tell(item_of[source], news))

    def queue_behind(self, earlier: "Drivers") -> None:
        """Wait for the fetches that the drivers from before a reload are still making."""
        self._queues.update({key: q for key, q in earlier._queues.items() if q.turn.locked()})

    async def fetch(self, item: int) -> Reply:
        """Ask once, or raise `SourceError`. Time spent in a queue is not held against an item."""
        source, driver = self._sources[item], self._driver[item]
        queue = self._queues[driver.queue(source)]
        async with queue.turn_of_the_hung if item in self._hung else nullcontext(), queue.turn:
            self._hung.discard(item)
            try:
                async with asyncio.timeout(source.timeout_seconds):
                    return await driver.fetch(source)
            except TimeoutError:
                self._hung.add(item)
                raise SourceError(f"no reply within {source.timeout_seconds:g} s") from None

    async def close(self) -> None:
        """Drop all connections and subscriptions."""
        await asyncio.gather(*(driver.close() for driver in set(self._driver.values())))
