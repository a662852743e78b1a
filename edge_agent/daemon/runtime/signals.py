"""A daemon's handlers of SIGHUP, SIGTERM and SIGINT. Nothing here is slow to import."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STOPS = (signal.SIGTERM, signal.SIGINT)


@contextmanager
def as_daemon() -> Iterator[None]:
    """For the whole of a daemon's process. Enter it before any thread starts.

    Outside `handling` nothing is unsaved, so a stop takes effect at once. A SIGHUP waits for it.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    signal.signal(signal.SIGHUP, lambda *_: None)
    for number in _STOPS:
        # An exception would come out of a library's import as some other error.
        signal.signal(number, lambda *_: os._exit(0))
    try:
        yield
    finally:
        # Python drops its handlers well before the process has ended.
        for number in (signal.SIGHUP, *_STOPS):
            signal.signal(number, signal.SIG_IGN)


@contextmanager
def handling(stop: Callable[[], object], reload: Callable[[], object]) -> Iterator[None]:
    """Within this block a signal calls one of these, at any point in the main thread.

    An event loop's own handlers would give way to the fatal defaults when it closes.
    """
    earlier = {number: signal.signal(number, lambda *_: stop()) for number in _STOPS}
    earlier[signal.SIGHUP] = signal.signal(signal.SIGHUP, lambda *_: reload())
    for number in earlier:
        signal.siginterrupt(number, False)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
