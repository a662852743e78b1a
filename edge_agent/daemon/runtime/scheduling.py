"""Timed waits, and the pauses by which long work lets reads through."""

import asyncio
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

_TURNS_OF_A_READ = 4
"""Of the event loop, from a request's arrival to its answer."""
_SLICE_SECONDS = 0.0005
LONGEST_PAUSE_SECONDS = 0.001
"""So that the thread still gets a third of the time, however busy the loop is."""
_T = TypeVar("_T")


async def let_reads_in() -> None:
    """Go on once the reads that have arrived are answered."""
    for _ in range(_TURNS_OF_A_READ):
        await asyncio.sleep(0)


def paced(work: Iterable[_T], loop: asyncio.AbstractEventLoop) -> Iterator[_T]:
    """For a thread. After each slice of its work it stands aside for one turn of the loop.

    Left alone, it would hold reads up for milliseconds at a time until the work was done. An idle
    loop's turn takes next to no time.
    """
    until = time.thread_time() + _SLICE_SECONDS
    for each in work:
        yield each
        if time.thread_time() > until:
            turn = threading.Event()
            with suppress(RuntimeError):  # the loop has already stopped
                loop.call_soon_threadsafe(loop.call_soon, turn.set)
                turn.wait(LONGEST_PAUSE_SECONDS)
            until = time.thread_time() + _SLICE_SECONDS


async def wait_at_most(event: asyncio.Event, seconds: float | None) -> None:
    """Until the event is set or the time is up. Neither is an error."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
