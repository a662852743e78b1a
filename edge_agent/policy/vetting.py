"""Checks on a policy file before it may decide anything."""

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from pydantic import ValidationError

from edge_agent.core.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.core.history import HISTORY_FEATURE_COUNT, HISTORY_FEATURE_VERSION
from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_POLICY_BYTES
from edge_agent.policy.actor import Actor
from edge_agent.policy.card import METADATA_KEY, POLICY_FORMAT, Card
from edge_agent.policy.eviction_actor import EvictionActor

OPERATORS = frozenset({
    "Abs", "Add", "Clip", "Constant", "Div", "Elu", "Exp", "Flatten", "Gemm", "Identity",
    "LeakyRelu", "Log", "MatMul", "Max", "Min", "Mul", "Neg", "ReduceSum", "Relu", "Reshape",
    "Sigmoid", "Softplus", "Sqrt", "Squeeze", "Sub", "Tanh",
})  # fmt: skip
_DECISIONS: dict[str, tuple[type[Actor | EvictionActor], int, int]] = {
    "refresh": (Actor, FEATURE_VERSION, FEATURE_COUNT),
    "replacement": (EvictionActor, HISTORY_FEATURE_VERSION, HISTORY_FEATURE_COUNT),
}


def vet(model: bytes) -> Actor | EvictionActor:
    """The actor in `model`. Raises `BadInputError` with the cause if it is unfit to run."""
    if len(model) > MAX_POLICY_BYTES:
        raise BadInputError(f"larger than the limit of {MAX_POLICY_BYTES:,} bytes")
    try:
        parsed = onnx.ModelProto.FromString(model)
    except DecodeError:
        raise BadInputError("not an ONNX file, or one that is cut short") from None
    build, _, feature_count = _DECISIONS[read_card(parsed).decision]
    _check_graph(parsed)
    try:
        actor = build(model)
        probes = np.random.default_rng(0).normal(0, 2, (64, feature_count)).astype(np.float32)
        scores = [actor.run(rows) for rows in (probes, probes[:1], np.zeros_like(probes[:3]))]
    except Exception as error:  # onnxruntime's errors share no narrower base
        cause = " ".join(str(error).split())
        raise BadInputError(
            f"graph: does not map features[items, {feature_count}] to scores[items]: {cause}"
        ) from None
    if not np.isfinite(np.concatenate(scores)).all():
        raise BadInputError("graph: gives NaN or infinity on probe inputs")
    return actor


def read_card(model: onnx.ModelProto) -> Card:
    """The model's card, if this release can run what it describes."""
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    if METADATA_KEY not in metadata:
        raise BadInputError(f"metadata: no {METADATA_KEY!r} entry, so not a freshedge policy")
    try:
        card = Card.model_validate_json(metadata[METADATA_KEY])
    except ValidationError as error:
        first = error.errors()[0]
        place = " ".join(["metadata", *map(str, first["loc"])])
        raise BadInputError(f"{place}: {first['msg']}") from None
    for what, found, known in (
        ("policy format", card.format, POLICY_FORMAT),
        ("feature version", card.feature_version, _DECISIONS[card.decision][1]),
    ):
        if found != known:
            raise BadInputError(f"metadata: {what} {found}, but this release reads {known}")
    return card


def _check_graph(model: onnx.ModelProto) -> None:
    graph = model.graph
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    if model.functions or graph.sparse_initializer:
        raise BadInputError("graph: functions and sparse tensors are not allowed")
    for node in graph.node:
        if node.op_type not in OPERATORS or node.domain not in ("", "ai.onnx"):
            raise BadInputError(f"graph: operator {node.op_type!r} is not allowed")
    # onnxruntime would read such a tensor from the daemon's working directory.
    tensors = [*graph.initializer, *(attribute.t for attribute in attributes)]
    if any(attribute.HasField("sparse_tensor") for attribute in attributes) or any(
        tensor.data_location == onnx.TensorProto.EXTERNAL for tensor in tensors
    ):
        raise BadInputError("graph: external data and sparse tensors are not allowed")
