"""Conversions between an actor's weights and its ONNX file."""

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, numpy_helper

from cloud_trainer.weights import Weights
from edge_agent.policy.card import METADATA_KEY, Card
from edge_agent.policy.fleet_actors import FLEET_FEATURE_COUNT
from edge_agent.policy.model import INPUT_NAME, OUTPUT_NAME

_OPSET = 17
_IR_VERSION = 8


def export(actor: Weights, card: Card) -> bytes:
    """The policy file.

    The graph is written node by node, not traced: the same weights then give the same bytes,
    and no stack trace or local path finds its way into the file.
    """
    nodes, tensors, flowing = [], list[TensorProto](), INPUT_NAME
    for depth, (matrix, bias) in enumerate(actor):
        if depth:
            nodes.append(helper.make_node("Relu", [flowing], [flowing := f"hidden{depth}"]))
        names = [f"matrix{depth}", f"bias{depth}"]
        tensors += map(numpy_helper.from_array, (matrix, bias), names)
        nodes.append(helper.make_node("Gemm", [flowing, *names], [flowing := f"layer{depth}"]))
    features: list[str | int] = ["items", len(actor[0][0])]
    if card.decision == "tolerance":
        nodes[-1].output[0] = OUTPUT_NAME
        return _file(nodes, tensors, features, ["items", len(actor[-1][1])], card)
    tensors.append(numpy_helper.from_array(np.array([1], np.int64), "last_axis"))
    nodes.append(helper.make_node("Squeeze", [flowing, "last_axis"], [OUTPUT_NAME]))
    return _file(nodes, tensors, features, ["items"], card)


def export_fleet_actors(actors: Weights, card: Card) -> bytes:
    """The policy file of an actor for each node, which maps its sensors' features to their scores.

    Matrices are `[nodes, inputs, outputs]`, and biases `[nodes, 1, outputs]`.
    """
    assert card.shape is not None
    shapes = {"by_node": [card.shape.nodes, 1, -1], "by_item": [-1]}
    tensors = [numpy_helper.from_array(np.array(to, np.int64), name) for name, to in shapes.items()]
    nodes = [helper.make_node("Reshape", [INPUT_NAME, "by_node"], [flowing := "seen"])]
    for depth, layer in enumerate(actors):
        if depth:
            nodes.append(helper.make_node("Relu", [flowing], [flowing := f"hidden{depth}"]))
        matrix, bias = names = [f"matrix{depth}", f"bias{depth}"]
        tensors += map(numpy_helper.from_array, layer, names)
        nodes.append(helper.make_node("MatMul", [flowing, matrix], [flowing := f"sums{depth}"]))
        nodes.append(helper.make_node("Add", [flowing, bias], [flowing := f"layer{depth}"]))
    nodes.append(helper.make_node("Reshape", [flowing, "by_item"], [OUTPUT_NAME]))
    return _file(nodes, tensors, [card.shape.rows, FLEET_FEATURE_COUNT], [card.shape.rows], card)


def _file(
    nodes: list[NodeProto],
    tensors: list[TensorProto],
    features: list[str | int],
    scores: list[str | int],
    card: Card,
) -> bytes:
    graph = helper.make_graph(
        nodes,
        f"{card.decision} actor",
        [helper.make_tensor_value_info(INPUT_NAME, TensorProto.FLOAT, features)],
        [helper.make_tensor_value_info(OUTPUT_NAME, TensorProto.FLOAT, scores)],
        tensors,
    )
    model = helper.make_model(
        graph,
        producer_name="freshedge",
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    helper.set_model_props(model, {METADATA_KEY: card.model_dump_json()})
    return bytes(model.SerializeToString(deterministic=True))


def weights_of(model: bytes) -> Weights:
    """The weights in a file that `export` wrote."""
    tensors = onnx.load_from_string(model).graph.initializer
    arrays = {tensor.name: numpy_helper.to_array(tensor).copy() for tensor in tensors}
    return [(arrays[f"matrix{n}"], arrays[f"bias{n}"]) for n in range(len(arrays) // 2)]
