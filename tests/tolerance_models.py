"""Tolerance policy files for tests."""

import numpy as np
import onnx
from onnx import numpy_helper

from edge_agent.core.tolerance.policy import SCORE_COUNT
from edge_agent.policy.loading import default_tolerance_actor


def shipped_but(shifts=None):
    """The shipped policy under another hash, with so much added to the scores at these places."""
    model = onnx.load_from_string(default_tolerance_actor().model)
    shift = np.zeros(SCORE_COUNT, "f")
    for place, amount in (shifts or {}).items():
        shift[place] = amount
    (output,) = model.graph.output
    model.graph.node[-1].output[0] = "unshifted"
    model.graph.initializer.append(numpy_helper.from_array(shift, "shift"))
    model.graph.node.append(onnx.helper.make_node("Add", ["unshifted", "shift"], [output.name]))
    return model.SerializeToString()
