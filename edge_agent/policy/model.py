"""An ONNX file, run by onnxruntime."""

import hashlib
import time

import numpy as np
import onnxruntime

from edge_agent.core.arrays import Floats

INPUT_NAME = "features"
OUTPUT_NAME = "scores"
ROWS_AT_ONCE = 4096
"""So that a model's memory, once measured, holds for a fleet of any size."""

_SLOW_RUNS = 3


def name_of(model: bytes) -> str:
    """A policy file goes by its SHA-256."""
    return hashlib.sha256(model).hexdigest()


def open_session(model: bytes) -> onnxruntime.InferenceSession:
    """On one thread of the processor, and silent."""
    options = onnxruntime.SessionOptions()
    # With more threads an idle session spins on half a core.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    # The arena stays on: without it the heap fragments, and a replay takes a quarter more memory.
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class Model:
    """An ONNX model from `features[items, k]` to `scores[items]`. Vet an untrusted file first."""

    least_limit_seconds = 0.05
    limit_seconds_per_row = 20e-6
    row_shape: tuple[int, ...] = ()
    """Of each item's scores, if it has more than one."""

    def __init__(self, model: bytes, *, is_lazy: bool = False) -> None:
        """A lazy one is loaded at its first run."""
        self.model = model
        self.name = name_of(model)
        self.is_timed = False
        """Whether a model that has grown too slow fails. A replay's must not."""
        self._session = None if is_lazy else open_session(model)
        self._slow_runs = 0

    def limit_seconds(self, rows: int) -> float:
        """The processor time that scoring this many items may take."""
        return self.least_limit_seconds + self.limit_seconds_per_row * rows

    def run(self, rows: Floats) -> Floats:
        """The model's scores for these feature rows."""
        if not self.is_timed:
            return self._scores(rows)
        # Processor time, so that a busy machine is not taken for a slow model.
        began = time.thread_time()
        scores = self._scores(rows)
        seconds = time.thread_time() - began
        # Twice the limit, so that one which was vetted just under it does not fail by chance.
        self._slow_runs = self._slow_runs + 1 if seconds > 2 * self.limit_seconds(len(rows)) else 0
        if self._slow_runs >= _SLOW_RUNS:
            raise TimeoutError(f"it was too slow {_SLOW_RUNS} times running, at {seconds:.3g} s")
        return scores

    def _scores(self, rows: Floats) -> Floats:
        if len(rows) > ROWS_AT_ONCE:
            firsts = range(0, len(rows), ROWS_AT_ONCE)
            return np.concatenate([self._scores(rows[at : at + ROWS_AT_ONCE]) for at in firsts])
        session = self._session = self._session or open_session(self.model)
        scores: Floats = session.run([OUTPUT_NAME], {INPUT_NAME: np.ascontiguousarray(rows)})[0]
        if scores.shape != (len(rows), *self.row_shape):
            raise ValueError(f"it gave scores of shape {scores.shape} for {len(rows)} items")
        return scores
