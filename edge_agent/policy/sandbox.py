"""The sandbox: another process that vets untrusted policy files, and that they may crash."""

import atexit
import os
import signal
import subprocess
import sys
import threading
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.limits import MAX_POLICY_BYTES, MAX_VETTING_SECONDS
from edge_agent.policy.card import Findings, VettingResult
from edge_agent.policy.kinds import Learned, kind_of
from edge_agent.policy.model import ROWS_AT_ONCE, name_of

_IDLE_SECONDS = 10.0
"""A worker takes most of a second to start, and some 100 MB to keep."""
_CACHED_RESULTS = 64


class _Worker:
    """A process of `edge_agent.policy.worker`, which ends by itself if this process dies."""

    def __init__(self) -> None:
        self._pipe: Connection
        self._pipe, far_end = Pipe()
        # With this process's modules, and none from the working directory.
        command = [sys.executable, "-P", "-m", "edge_agent.policy.worker"]
        env = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        with far_end:
            self.process = subprocess.Popen(
                command,
                stdin=far_end.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | env,
                start_new_session=True,
            )

    def wait_until_ready(self) -> None:
        self._receive()

    def ask(self, model: bytes, rows: int) -> VettingResult:
        try:
            self._pipe.send((model, rows))
            return VettingResult.model_validate_json(self._receive())
        except (EOFError, ConnectionError):
            if (status := self.process.wait()) == -signal.SIGXCPU:
                return VettingResult(cause="graph: takes too much time; it was stopped")
            return VettingResult(
                cause=f"graph: brought down the process that tried it (status {status})"
            )

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self._pipe.close()

    def _receive(self) -> bytes:
        if not self._pipe.poll(MAX_VETTING_SECONDS):
            raise TimeoutError(f"no answer within {MAX_VETTING_SECONDS} s")
        return self._pipe.recv_bytes()


class _Sandbox:
    """A worker that vets one file at a time, with a cache of the files that passed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._worker: _Worker | None = None
        self._idle: threading.Timer | None = None
        self._fit: dict[tuple[str, int], Findings] = {}

    def examine(self, model: bytes, rows: int) -> Findings:
        key = name_of(model), rows
        with self._lock:
            if key not in self._fit:
                result = self._ask(model, rows)
                if result.findings is None:
                    raise BadInputError(result.cause)
                self._fit[key] = result.findings
                if len(self._fit) > _CACHED_RESULTS:
                    del self._fit[next(iter(self._fit))]
            return self._fit[key]

    def stop_worker(self) -> None:
        if worker := self._worker:
            self._worker = None
            worker.end()

    def _ask(self, model: bytes, rows: int) -> VettingResult:
        if self._idle:
            self._idle.cancel()
        try:
            if not self._worker or self._worker.process.poll() is not None:
                self.stop_worker()
                self._worker = _Worker()
                self._worker.wait_until_ready()
            result = self._worker.ask(model, rows)
        except BaseException as error:  # or its late answer would pass for the next file's
            self.stop_worker()
            if isinstance(error, OSError | EOFError):
                cause = str(error) or "the process for it did not start"
                raise FreshedgeError(f"the policy could not be vetted: {cause}") from None
            raise
        self._idle = threading.Timer(_IDLE_SECONDS, partial(self._stop_if_idle, self._worker))
        self._idle.daemon = True
        self._idle.start()
        return result

    def _stop_if_idle(self, worker: _Worker) -> None:
        with self._lock:
            if self._worker is worker:
                self.stop_worker()


_SANDBOX = _Sandbox()
atexit.register(_SANDBOX.stop_worker)


def examine(model: bytes, rows: int) -> Findings:
    """Vet a file for a node of so many items, or none. Raises `BadInputError` if unfit. Blocks."""
    if len(model) > MAX_POLICY_BYTES:
        raise BadInputError(f"larger than the limit of {MAX_POLICY_BYTES:,} bytes")
    return _SANDBOX.examine(model, rows)


def warmed_up(model: bytes, findings: Findings) -> Learned:
    """The actor in a vetted file, having made the first run, which is the slowest."""
    kind = kind_of(findings.card)
    try:
        actor = kind.build(model)
        actor.run(kind.probes(min(findings.rows, ROWS_AT_ONCE)))
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise FreshedgeError(f"could not be loaded: {' '.join(str(error).split())}") from None
    return actor
