"""An ONNX file, run by onnxruntime."""

import hashlib

import onnxruntime

from edge_agent.core.arrays import Floats

INPUT_NAME = "features"
OUTPUT_NAME = "scores"


class Model:
    """Maps `features[items, k]` to `scores[items]`. Vet a stranger's file first."""

    def __init__(self, model: bytes) -> None:
        self.model = model
        self.name = hashlib.sha256(model).hexdigest()
        options = onnxruntime.SessionOptions()
        # With more threads an idle session spins on half a core.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(
            model, options, providers=["CPUExecutionProvider"]
        )

    def run(self, rows: Floats) -> Floats:
        """The model's scores for these feature rows."""
        scores: Floats = self._session.run([OUTPUT_NAME], {INPUT_NAME: rows})[0]
        if scores.shape != (len(rows),):
            raise ValueError(f"it gave scores of shape {scores.shape} for {len(rows)} items")
        return scores
