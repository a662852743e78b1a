import hashlib
import json

import numpy as np
import pytest
from onnx import TensorProto, external_data_helper, helper, numpy_helper

from edge_agent.core.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_POLICY_BYTES
from edge_agent.policy.card import METADATA_KEY
from edge_agent.policy.loading import default_actor, load_policy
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
}


@pytest.mark.parametrize("fault", UNFIT)
def test_an_unfit_file_is_refused_in_one_line_that_names_it(tmp_path, capfd, fault):
    model, cause = UNFIT[fault]
    (path := tmp_path / "unfit.onnx").write_bytes(model)
    with pytest.raises(BadInputError, match=rf"unfit\.onnx: .*{cause}.*\Z"):
        load_policy(str(path))
    assert capfd.readouterr() == ("", "")
