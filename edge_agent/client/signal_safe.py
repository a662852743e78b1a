"""Wrappers that run grpcio's blocking calls off the main thread, where a signal may raise.

grpcio takes its locks in Python code. A `KeyboardInterrupt` there can leave one held, and then
cancelling the call or closing the channel never returns.
"""

import _thread
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    import grpc

_P = ParamSpec("_P")
_T = TypeVar("_T")
_WAKE_SECONDS = 0.1
"""A signal that comes just before a wait does not end it, so the wait is made in parts."""


def call_uninterrupted(call: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
    """Make a call that no signal breaks into. If the wait is interrupted, the call goes on."""
    if threading.current_thread() is not threading.main_thread() or sys.is_finalizing():
        return call(*args, **kwargs)
    outcomes = SimpleQueue[tuple[_T] | BaseException]()

    def run() -> None:
        try:
            outcomes.put((call(*args, **kwargs),))
        except BaseException as error:
            outcomes.put(error)

    # `Thread.start` and futures take locks in Python code too. These two are written in C.
    _thread.start_new_thread(run, ())
    outcome = None
    while outcome is None:
        with suppress(Empty):
            outcome = outcomes.get(timeout=_WAKE_SECONDS)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome[0]


def stream_uninterrupted(
    begin: "Callable[_P, grpc._CallIterator[_T]]", /, *args: _P.args, **kwargs: _P.kwargs
) -> Generator[_T, None, None]:
    """The responses of a streaming call, which is cancelled when this is closed or interrupted."""
    call = call_uninterrupted(begin, *args, **kwargs)
    try:
        while (response := call_uninterrupted(lambda: next(call, None))) is not None:
            yield response
    finally:
        call_uninterrupted(call.cancel)
