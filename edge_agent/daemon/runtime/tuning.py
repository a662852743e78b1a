"""The settings of Python and the C library that keep a daemon small and its pauses short."""

import asyncio
import ctypes
import gc
import resource
import sys
from collections.abc import Callable
from contextlib import suppress

_OPEN_FILES = 65_536
"""Every waiting reader and every hung sensor holds one, and the usual soft limit is 1,024."""
_SWITCH_SECONDS = 0.0005
"""How long reads wait for a thread that saves state or packs the log. Python lets it be 5 ms."""
_YOUNG_OBJECTS = 10_000
"""Between two collections. With fewer, fetches in flight age and set off full ones."""
_MALLOC_SETTINGS = {
    -8: 1,  # M_ARENA_MAX, or each thread keeps the most memory that it has ever needed
    -3: 2**22,  # M_MMAP_THRESHOLD, or a large array that fits no gap makes the heap grow
    -1: 2**25,  # M_TRIM_THRESHOLD, or each epoch's arrays are asked of the system anew
}
_libc = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_libc, "malloc_trim")


def prepare() -> None:
    """Call it before any thread starts."""
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.set_threshold(_YOUNG_OBJECTS)
    if _IS_GLIBC:
        for setting, value in _MALLOC_SETTINGS.items():
            _libc.mallopt(setting, value)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def connections_per_port(most: int) -> int:
    """Each port may take a third of the files, which leaves one for sensors, state and links."""
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return most if soft == resource.RLIM_INFINITY else min(most, soft // 3)


async def keep_tidy(settled_generation: Callable[[], object], every_seconds: float = 10.0) -> None:
    """Hide each fleet from the garbage collector, and give freed memory back, until cancelled.

    A collection that visits the libraries and 10,000 sensors holds every read up for 0.1 s.
    """
    hidden = None
    while True:
        if settled_generation() not in (None, hidden):
            hidden = settled_generation()
            gc.unfreeze()
            gc.collect()
            gc.freeze()
        if _IS_GLIBC:
            _libc.malloc_trim(0)
        await asyncio.sleep(every_seconds)
