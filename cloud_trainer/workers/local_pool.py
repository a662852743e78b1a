"""Worker processes on this machine, which never outlive the trainer.

Each has a pipe of its own, so its death is the end of that pipe. In `ProcessPoolExecutor` they
share one, and a worker that is killed halfway through an answer hangs the pool for good.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

_P = ParamSpec("_P")
_T = TypeVar("_T")
_Calls: TypeAlias = SimpleQueue[tuple[Future[Any], bytes] | None]
"""Pickled calls that wait for a worker. `None` follows the last."""

_PARTING_SECONDS = 5
"""Ctrl-C can leave a future's lock held, and then the thread that settles it never ends."""


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    """Leaving it ends the calls that still run. One whose worker died raises `BrokenExecutor`."""
    calls: _Calls = SimpleQueue()
    # Left to start with the first worker, it would lift the mask.
    resource_tracker.ensure_running()
    with ExitStack() as stack:
        # A process inherits the mask, so Ctrl-C cannot hit one that is still starting.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for _ in range(workers):
                _start_worker(calls, stack)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield _LocalExecutor(calls)


class _LocalExecutor(Executor):
    def __init__(self, calls: _Calls) -> None:
        self._calls = calls

    def submit(self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> Future[_T]:
        future: Future[_T] = Future()
        self._calls.put((future, pickle.dumps(partial(fn, *args, **kwargs))))
        return future


def _start_worker(calls: _Calls, stack: ExitStack) -> None:
    """Spawned, not forked: the caller may have started gRPC or torch's threads."""
    pipe, far_end = multiprocessing.Pipe()
    spawning = multiprocessing.get_context("spawn")
    process = spawning.Process(target=_work, args=(far_end,), daemon=True)
    with far_end:
        process.start()
    relay = threading.Thread(target=_relay, args=(calls, pipe), daemon=True)
    relay.start()

    @stack.callback
    def end() -> None:
        process.kill()
        calls.put(None)
        process.join()
        relay.join(_PARTING_SECONDS)


def _relay(calls: _Calls, pipe: Connection) -> None:
    with pipe:
        for future, call in iter(calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(_ask(pipe, call))
                except Exception as error:
                    future.set_exception(error)
    calls.put(None)  # it may have been meant for another worker


def _ask(pipe: Connection, call: bytes) -> Any:
    try:
        pipe.send_bytes(call)
        answer = pipe.recv_bytes()
    except (EOFError, OSError):
        raise BrokenExecutor("a worker process died") from None
    result, error = pickle.loads(answer)
    if error is not None:
        raise error
    return result


def _work(pipe: Connection) -> None:
    import numpy  # noqa: F401, ICN001, PLC0415  (only a loaded BLAS can be limited)

    threadpool_limits(1)
    threading.Thread(target=_end_with_trainer, daemon=True).start()
    with suppress(EOFError, OSError):  # the trainer is gone
        while True:
            pipe.send_bytes(_answer(pipe.recv_bytes()))


def _answer(call: bytes) -> bytes:
    try:
        return pickle.dumps((pickle.loads(call)(), None))
    except Exception as error:
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        return pickle.dumps((None, error))


def _end_with_trainer() -> None:
    if trainer := multiprocessing.parent_process():
        trainer.join()
        os._exit(1)
