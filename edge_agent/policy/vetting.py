"""Checks on a policy file before it may decide anything.

They run the model, so call them directly only on a file of your own, and else through `sandbox`.
"""

import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from pydantic import ValidationError

from edge_agent.core.arrays import Ints
from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_POLICY_MEMORY_BYTES, MAX_POLICY_OPERATORS
from edge_agent.policy.card import METADATA_KEY, POLICY_FORMAT, Card, Findings
from edge_agent.policy.kinds import Kind, Learned, kind_of
from edge_agent.policy.model import INPUT_NAME, ROWS_AT_ONCE, Model, open_session

OPERATORS = frozenset({
    "Abs", "Add", "Clip", "Constant", "Div", "Elu", "Exp", "Flatten", "Gemm", "Identity",
    "LeakyRelu", "Log", "MatMul", "Max", "Min", "Mul", "Neg", "ReduceSum", "Relu", "Reshape",
    "Sigmoid", "Softplus", "Sqrt", "Squeeze", "Sub", "Tanh",
})  # fmt: skip
_PROBE_ROWS = 64
_LOAD_SECONDS = 1.0
_TRIES = 3
_NO_MEMORY = re.compile("bad_alloc|failed to allocate|MemoryError|overflow", re.IGNORECASE)
_TOO_LARGE = f"graph: takes more than {MAX_POLICY_MEMORY_BYTES // 2**20} MiB of memory"


def vet(model: bytes) -> Learned:
    """The actor in `model`, if it is fit to run."""
    return kind_of(findings_of(model, 0).card).build(model)


def findings_of(model: bytes, rows: int) -> Findings:
    """Try a file for a node of this many items, or none. Raises `BadInputError` if unfit."""
    try:
        parsed = onnx.ModelProto.FromString(model)
    except DecodeError:
        raise BadInputError("not an ONNX file, or one that is cut short") from None
    card = read_card(parsed)
    kind = kind_of(card)
    if card.shape and rows not in (0, card.shape.sensors):
        raise BadInputError(card.shape.unlike(f"a node here has {rows:,}"))
    rows = kind.fixed_rows or max(rows, 1)
    _check_graph(parsed)
    with _running(kind):
        actor = _load(kind, model)
        _check_scores(actor, kind, rows)
        _check_memory(parsed, kind, rows)
        seconds = _check_time(actor, kind, rows)
    return Findings(
        card=card,
        operators=sorted({node.op_type for node in parsed.graph.node}),
        parameters=sum(math.prod(tensor.dims) for tensor in parsed.graph.initializer),
        rows=rows,
        seconds=seconds,
    )


def read_card(model: onnx.ModelProto) -> Card:
    """The model's card, if it is of this release's format."""
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    if METADATA_KEY not in metadata:
        raise BadInputError(f"metadata: no {METADATA_KEY!r} entry, so not a freshedge policy")
    try:
        card = Card.model_validate_json(metadata[METADATA_KEY])
    except ValidationError as error:
        first = error.errors()[0]
        place = " ".join(["metadata", *map(str, first["loc"])])
        raise BadInputError(f"{place}: {first['msg']}") from None
    if card.shape and card.decision != "refresh":
        raise BadInputError("metadata shape: only a refresh policy has one")
    if card.shape and card.shape.rows > ROWS_AT_ONCE:
        raise BadInputError(f"metadata shape: more than {ROWS_AT_ONCE:,} sensors in all")
    if card.format != POLICY_FORMAT:
        cause = f"policy format {card.format}, but this release reads {POLICY_FORMAT}"
        raise BadInputError(f"metadata: {cause}")
    return card


def _check_graph(model: onnx.ModelProto) -> None:
    graph = model.graph
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    if model.functions or graph.sparse_initializer:
        raise BadInputError("graph: functions and sparse tensors are not allowed")
    if len(graph.node) > MAX_POLICY_OPERATORS:
        raise BadInputError(f"graph: has more than {MAX_POLICY_OPERATORS:,} operators")
    for node in graph.node:
        if node.op_type not in OPERATORS or node.domain not in ("", "ai.onnx"):
            raise BadInputError(f"graph: operator {node.op_type!r} is not allowed")
    # onnxruntime would read such a tensor from the daemon's working directory.
    tensors = [*graph.initializer, *(attribute.t for attribute in attributes)]
    if any(attribute.HasField("sparse_tensor") for attribute in attributes) or any(
        tensor.data_location == onnx.TensorProto.EXTERNAL for tensor in tensors
    ):
        raise BadInputError("graph: external data and sparse tensors are not allowed")


@contextmanager
def _running(kind: Kind) -> Iterator[None]:
    try:
        yield
    except BadInputError:
        raise
    except Exception as error:  # onnxruntime's errors share no narrower base
        if _NO_MEMORY.search(repr(error)):
            raise BadInputError(_TOO_LARGE) from None
        cause = " ".join(str(error).split())
        rows = "items" if kind.takes_any_rows else kind.fixed_rows
        shape = ", ".join(map(str, (rows, *kind.row_shape)))
        raise BadInputError(
            f"graph: does not map features[{rows}, {kind.feature_count}]"
            f" to scores[{shape}]: {cause}"
        ) from None


def _load(kind: Kind, model: bytes) -> Model:
    """Loading works out every constant, and the daemon will have to do the same."""
    began = time.thread_time()
    actor = kind.build(model)
    if time.thread_time() - began > _LOAD_SECONDS:
        raise BadInputError(f"graph: takes too much time to load: over {_LOAD_SECONDS:g} s")
    return actor


def _check_scores(actor: Model, kind: Kind, rows: int) -> None:
    many, one, few = (_PROBE_ROWS, 1, 3) if kind.takes_any_rows else (rows, rows, rows)
    for probes in (kind.probes(many), kind.probes(one), np.zeros_like(kind.probes(few))):
        if (scores := actor.run(probes)).dtype.kind != "f":
            raise ValueError(f"its scores are of type {scores.dtype}")
        if not np.isfinite(scores).all():
            raise BadInputError("graph: gives NaN or infinity on probe inputs")


def _check_memory(model: onnx.ModelProto, kind: Kind, rows: int) -> None:
    """Measure every value that the graph works out, for some items and for twice as many.

    No allowed operator takes a shape from the data, so the number of items alone sets the sizes.
    And none takes time that grows faster than that number unless one of its values does.
    """
    exposed = onnx.ModelProto()
    exposed.CopyFrom(model)
    graph = exposed.graph
    inner = {name for node in graph.node for name in node.output} - {o.name for o in graph.output}
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in sorted(inner))
    session = open_session(exposed.SerializeToString())

    def sizes(rows: int) -> Ints:
        return np.array([one.nbytes for one in session.run(None, {INPUT_NAME: kind.probes(rows)})])

    if kind.takes_any_rows:
        few, many = sizes(_PROBE_ROWS // 2), sizes(_PROBE_ROWS)
        if (many > 2 * few).any():
            raise BadInputError("graph: its memory and time grow faster than the number of items")
        row_bytes = (many - few).sum() / (_PROBE_ROWS // 2)
        most_bytes = many.sum() + row_bytes * ((kind.fixed_rows or ROWS_AT_ONCE) - _PROBE_ROWS)
    else:
        most_bytes = sizes(rows).sum()
    if most_bytes > MAX_POLICY_MEMORY_BYTES:
        raise BadInputError(_TOO_LARGE)


def _check_time(actor: Model, kind: Kind, rows: int) -> float:
    """More items than are scored at once take that much longer, so one batch tells."""
    probes, limit_seconds = kind.probes(min(rows, ROWS_AT_ONCE)), actor.limit_seconds(rows)
    tries = []
    for _ in range(_TRIES):
        began = time.thread_time()
        actor.run(probes)
        tries.append((time.thread_time() - began) * rows / len(probes))
    if (seconds := min(tries)) > limit_seconds:
        raise BadInputError(
            f"graph: takes too much time: {seconds:.3g} s for {rows:,} items,"
            f" where {limit_seconds:.3g} s are allowed"
        )
    return seconds
