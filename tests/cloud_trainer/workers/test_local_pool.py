import multiprocessing
import os
import signal
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from multiprocessing.connection import Connection

import psutil
import pytest

from cloud_trainer.workers.pools import worker_pool
from tests.daemons import PATIENCE_SECONDS


def stall_halfway_through_the_answer(marker):
    def send_half(pipe, answer):
        pipe._send(struct.pack("!i", len(answer)) + answer[: len(answer) // 2])
        marker.with_suffix(".new").write_text(str(os.getpid()))
        marker.with_suffix(".new").rename(marker)
        time.sleep(3600)

    Connection._send_bytes = send_half


def stalled_call(pool, marker):
    call = pool.submit(stall_halfway_through_the_answer, marker)
    while not marker.exists():
        assert not call.done(), call.result()
        time.sleep(0.01)
    return call, int(marker.read_text())


def test_a_worker_that_dies_while_answering_fails_its_call(tmp_path):
    with worker_pool(2) as pool:
        call, worker = stalled_call(pool, tmp_path / "stalled")
        os.kill(worker, signal.SIGKILL)
        assert isinstance(call.exception(PATIENCE_SECONDS), BrokenExecutor)


def test_leaving_the_pool_ends_every_call_and_leaves_nothing_behind(tmp_path):
    threads, children = set(threading.enumerate()), set(multiprocessing.active_children())
    with worker_pool(1) as pool:
        call, worker = stalled_call(pool, tmp_path / "stalled")
        cancelled, waiting = pool.submit(int), pool.submit(len, bytes(10**6))
        assert cancelled.cancel()
    assert isinstance(call.exception(0), BrokenExecutor)
    assert isinstance(waiting.exception(0), BrokenExecutor)
    assert not psutil.pid_exists(worker)
    assert set(threading.enumerate()) <= threads
    assert set(multiprocessing.active_children()) <= children


def test_an_error_comes_back_with_its_traceback_and_the_worker_goes_on():
    with worker_pool(1) as pool:
        with pytest.raises(ValueError, match=r"(?s)invalid literal.*Traceback"):
            pool.submit(int, "x").result()
        with pytest.raises(TypeError, match="cannot pickle"):
            pool.submit(threading.Lock).result()
        assert pool.submit(int, "ff", base=16).result() == 255


def test_ctrl_c_cannot_reach_even_the_first_worker_of_a_process():
    script = """
import signal
from cloud_trainer.workers.pools import worker_pool
with worker_pool(1) as pool:
    print(signal.SIGINT in pool.submit(signal.pthread_sigmask, signal.SIG_BLOCK, []).result())
    print(signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, []))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"True", b"False"]
