import hashlib
import json
import signal
import subprocess
import sys
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil
import pytest
from onnx import TensorProto, external_data_helper, helper, numpy_helper

from edge_agent.core.refresh.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_POLICY_BYTES
from edge_agent.policy.card import METADATA_KEY
from edge_agent.policy.loading import default_actor, load_policy
from edge_agent.policy.model import ROWS_AT_ONCE
from edge_agent.policy.sandbox import examine
from edge_agent.policy.vetting import vet

CARD = {"decision": "refresh", "feature_version": FEATURE_VERSION}
ONES = np.ones(FEATURE_COUNT)


def linear(weights=ONES, then="Identity", card=CARD, rows="items", external=False):
    tensor = numpy_helper.from_array(weights.astype(np.float32), "weights")
    if external:
        external_data_helper.set_external_data(tensor, "weights.bin")
        tensor.ClearField("raw_data")
    graph = helper.make_graph(
        [
            helper.make_node("MatMul", ["features", "weights"], ["sums"]),
            helper.make_node(then, ["sums"], ["scores"]),
        ],
        "linear",
        [helper.make_tensor_value_info("features", TensorProto.FLOAT, [rows, len(weights)])],
        [helper.make_tensor_value_info("scores", TensorProto.FLOAT, None)],
        [tensor],
    )
    return file_of(graph, card)


def graph_of(*steps, **tensors):
    """Each step is an operator, its inputs and its output. The last one's rows are summed."""
    nodes = [helper.make_node(op, inputs, [output]) for op, *inputs, output in steps]
    nodes.append(helper.make_node("ReduceSum", [steps[-1][-1], "axis"], ["scores"], keepdims=0))
    tensors["axis"] = np.array([1])
    return file_of(
        helper.make_graph(
            nodes,
            "greedy",
            [helper.make_tensor_value_info("features", TensorProto.FLOAT, ["n", FEATURE_COUNT])],
            [helper.make_tensor_value_info("scores", TensorProto.FLOAT, None)],
            [numpy_helper.from_array(array, name) for name, array in tensors.items()],
        )
    )


def zeros(*shape):
    return np.zeros(shape, np.float32)


def with_constant(side, *more_steps):
    """Its first step makes a square of this side from a row and a column."""
    return graph_of(
        ("Add", "column", "row", "square"),
        *more_steps,
        ("ReduceSum", more_steps[-1][-1] if more_steps else "square", "total"),
        ("Add", "features", "total", "out"),
        column=zeros(side, 1),
        row=zeros(1, side),
    )


def file_of(graph, card=CARD):
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    if card:
        helper.set_model_props(model, {METADATA_KEY: json.dumps(card)})
    return model.SerializeToString()


def test_a_fit_file_is_named_by_its_hash_and_scores_rows(tmp_path):
    (path := tmp_path / "linear.onnx").write_bytes(linear())
    actor = load_policy(str(path))
    assert actor.name == hashlib.sha256(path.read_bytes()).hexdigest()
    assert actor.run(np.ones((2, FEATURE_COUNT), np.float32)).tolist() == [FEATURE_COUNT] * 2


def test_the_shipped_policy_passes_the_checks_that_others_must():
    assert vet(default_actor().model).name == default_actor().name


UNFIT = {
    "empty": (b"", "not a freshedge policy"),
    "text": (b"time,sensor\n0,silo\n", "not an ONNX file"),
    "cut short": (linear()[:90], "cut short"),
    "too large": (bytes(MAX_POLICY_BYTES + 1), "larger than the limit"),
    "no card": (linear(card=None), "not a freshedge policy"),
    "other decision": (linear(card={**CARD, "decision": "routing"}), "metadata decision"),
    "later features": (linear(card={**CARD, "feature_version": 99}), "feature version 99"),
    "later format": (linear(card={**CARD, "format": 99}), "policy format 99"),
    "operator": (linear(then="RandomNormalLike"), "'RandomNormalLike' is not allowed"),
    "external data": (linear(external=True), "external data"),
    "too narrow": (linear(ONES[1:]), "does not map"),
    "two scores": (linear(np.ones((FEATURE_COUNT, 2))), "does not map"),
    "fixed fleet": (linear(rows=64), "does not map"),
    "NaN": (linear(then="Sqrt"), "NaN"),
    "endless graph": (
        graph_of(*(("Neg", f"n{n}" if n else "features", f"n{n + 1}") for n in range(1000))),
        "more than 1,000 operators",
    ),
    "a constant of 40 GB": (with_constant(100_000), "MiB of memory"),
    "much memory for each item": (
        graph_of(("MatMul", "features", "wide", "out"), wide=zeros(FEATURE_COUNT, 20_000)),
        "MiB of memory",
    ),
    "items squared": (
        graph_of(
            ("MatMul", "features", "ones", "column"),
            ("Reshape", "column", "flat", "row"),
            ("Add", "column", "row", "square"),
            ones=zeros(FEATURE_COUNT, 1),
            flat=np.array([1, -1]),
        ),
        "grow faster than the number of items",
    ),
}


@pytest.mark.parametrize("fault", UNFIT)
def test_an_unfit_file_is_refused_in_one_line_that_names_it(tmp_path, capfd, fault):
    model, cause = UNFIT[fault]
    (path := tmp_path / "unfit.onnx").write_bytes(model)
    with pytest.raises(BadInputError, match=rf"unfit\.onnx: .*{cause}.*\Z"):
        load_policy(str(path))
    assert capfd.readouterr() == ("", "")


def test_time_is_judged_at_the_nodes_number_of_items():
    layers = [("MatMul", f"n{n}", "square", f"n{n + 1}") for n in range(10)]
    heavy = graph_of(
        ("MatMul", "features", "wide", "n0"),
        *layers,
        wide=zeros(FEATURE_COUNT, 1000),
        square=zeros(1000, 1000),
    )
    assert examine(heavy, 1).parameters > 10**6
    with pytest.raises(BadInputError, match="too much time"):
        examine(heavy, 100_000)


def workers():
    return [p for p in psutil.Process().children() if "edge_agent.policy.worker" in p.cmdline()]


def test_a_worker_that_runs_out_of_time_costs_only_its_file(monkeypatch):
    examine(linear(2 * ONES), 1)
    (worker,) = workers()
    for limit in (psutil.RLIMIT_CPU, psutil.RLIMIT_AS):
        assert worker.rlimit(limit)[0] != psutil.RLIM_INFINITY
    with monkeypatch.context() as patch:
        # What the kernel does at the limit, without the wait for it.
        patch.setattr(Connection, "send", lambda *_: worker.send_signal(signal.SIGXCPU))
        with pytest.raises(BadInputError, match="too much time; it was stopped"):
            examine(linear(3 * ONES), 1)
    assert examine(linear(3 * ONES), 1).card.decision == "refresh"


def test_a_file_of_format_1_is_loaded_without_onnx_in_the_process():
    code = (
        "import sys, numpy, edge_agent.daemon.main, edge_agent.policy.loading as loading;"
        f"actor = loading.load_policy({str(Path(__file__).with_name('format-1.onnx'))!r});"
        f"print(actor.run(numpy.ones((2, {FEATURE_COUNT}), 'float32')), 'onnx' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[-1. -1.] False\n"


def test_a_large_fleet_is_scored_in_batches():
    rows = np.arange(2 * ROWS_AT_ONCE + 1, dtype=np.float32)[:, None].repeat(FEATURE_COUNT, 1)
    assert vet(linear()).run(rows).tolist() == rows.sum(axis=1).tolist()
