"""Gives memory back to the system: glibc keeps what a start, a reload or a flood has freed."""

import asyncio
import ctypes

_M_ARENA_MAX = -8
_TRIM_EVERY_SECONDS = 10.0
_libc = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_libc, "malloc_trim")


def use_one_arena() -> None:
    """Or each thread keeps the most that it has ever needed. Call it before any thread starts."""
    if _IS_GLIBC:
        _libc.mallopt(_M_ARENA_MAX, 1)


async def keep_trimming() -> None:
    """Until cancelled."""
    while _IS_GLIBC:
        _libc.malloc_trim(0)
        await asyncio.sleep(_TRIM_EVERY_SECONDS)
