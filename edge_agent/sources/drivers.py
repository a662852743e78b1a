"""The table of protocols. A new one is a file, a line here, and its scheme in `urls.py`."""

import asyncio
from collections.abc import Callable
from urllib.parse import urlsplit

from edge_agent.fleet.schema import SensorSpec
from edge_agent.sources.driver import Driver, Reply, SourceError
from edge_agent.sources.http import HttpDriver

DRIVERS: dict[str, Callable[[], Driver]] = {"http": HttpDriver, "https": HttpDriver}


class Drivers:
    """Fetches from any source, within its timeout. Each driver is made when first needed."""

    def __init__(self) -> None:
        self._open: dict[str, Driver] = {}

    async def fetch(self, sensor: SensorSpec) -> Reply:
        """Ask the sensor once, or raise `SourceError`."""
        assert sensor.source is not None
        scheme = urlsplit(sensor.source).scheme
        if scheme not in self._open:
            self._open[scheme] = DRIVERS[scheme]()
        try:
            async with asyncio.timeout(sensor.timeout_seconds):
                return await self._open[scheme].fetch(sensor)
        except TimeoutError:
            raise SourceError(f"no reply within {sensor.timeout_seconds:g} s") from None

    async def close(self) -> None:
        """Drop all connections."""
        while self._open:
            await self._open.popitem()[1].close()
