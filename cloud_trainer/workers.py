"""Where rollouts and jobs run: processes that never outlive the trainer, or a Ray cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager

from threadpoolctl import threadpool_limits


def worker_pool(workers: int, ray: str | None = None) -> AbstractContextManager[Executor]:
    """So many local processes, or the cluster at the address `ray`. Each call gets one thread."""
    if ray is None:
        return _local_pool(workers)
    from cloud_trainer.ray_pool import ray_pool  # noqa: PLC0415  (Ray is an extra)

    return ray_pool(ray)


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    """Spawned, not forked: the caller may have started gRPC or torch's threads."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare)
    try:
        # A process inherits the mask, so Ctrl-C cannot hit one that is still starting.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for _ in range(workers):
                pool.submit(int)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield pool
    finally:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        pool.shutdown(cancel_futures=True)


def _prepare() -> None:
    import numpy  # noqa: F401, ICN001, PLC0415  (only a loaded BLAS can be limited)

    threadpool_limits(1)
    threading.Thread(target=_end_with_trainer, daemon=True).start()


def _end_with_trainer() -> None:
    if trainer := multiprocessing.parent_process():
        trainer.join()
        os._exit(1)
