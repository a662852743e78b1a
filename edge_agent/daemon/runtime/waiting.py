"""A wait for an event that may not come."""

import asyncio
from contextlib import suppress


async def wait_at_most(event: asyncio.Event, seconds: float | None) -> None:
    """Until the event is set or the time is up. Neither is an error."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
