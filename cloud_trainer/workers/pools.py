"""The choice of a worker pool: processes on this machine, or a Ray cluster."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager

from cloud_trainer.workers.local_pool import local_pool


def worker_pool(workers: int, ray: str | None = None) -> AbstractContextManager[Executor]:
    """So many local processes, or the cluster at the address `ray`. Each call gets one thread."""
    if ray is None:
        return local_pool(workers)
    from cloud_trainer.workers.ray_pool import ray_pool  # noqa: PLC0415  (Ray is an extra)

    return ray_pool(ray)
