import asyncio
import json
import re

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from cloud_trainer.export import export_fleet_actors
from edge_agent.client.client import Client
from edge_agent.errors import BadInputError
from edge_agent.fleet.loading import read_fleet
from edge_agent.policy.card import METADATA_KEY, Card, Shape
from edge_agent.policy.fleet_actors import FLEET_FEATURE_VERSION
from edge_agent.policy.inspection import inspect_file
from edge_agent.policy.loading import load_policy
from edge_agent.policy.model import name_of
from edge_agent.policy.vetting import vet
from tests.daemons import LocalNode, write_fleet

MADE_FOR = "made for a fleet of 2 x 3 (nodes x sensors at each), but "


def actors(nodes=2, sensors=3, weight=1.0):
    layer = np.full((nodes, 2 * sensors, sensors), weight, "f4"), np.ones((nodes, 1, sensors), "f4")
    shape = Shape(nodes=nodes, sensors=sensors)
    card = Card(decision="refresh", feature_version=FLEET_FEATURE_VERSION, shape=shape)
    return export_fleet_actors([layer], card)


def with_card(**changes):
    model = onnx.load_from_string(actors())
    card = json.loads(model.metadata_props[0].value) | changes
    helper.set_model_props(model, {METADATA_KEY: json.dumps(card)})
    return model.SerializeToString()


def with_square(side):
    """It also works out a square of this side for each item."""
    model = onnx.load_from_string(actors())
    for name, shape in [("column", (side, 1, 1)), ("row", (side, 1, 1, 1))]:
        model.graph.initializer.append(numpy_helper.from_array(np.zeros(shape, "f4"), name))
    model.graph.node.append(helper.make_node("Add", ["features", "column"], ["tall"]))
    model.graph.node.append(helper.make_node("Add", ["tall", "row"], ["square"]))
    return model.SerializeToString()


def fleet_of(folder, *counts, **first_node):
    """A file for the nodes n0, n1 and so on, which have so many sensors. The first is the root."""
    parents = {f"n{node}": "n0" if node else None for node in range(len(counts))}
    sensors = [
        {"name": f"{node}-{at}", "node": node, "source": f"http://127.0.0.1:9/{node}/{at}"}
        for node, count in zip(parents, counts, strict=True)
        for at in range(count)
    ]
    return write_fleet(folder / "fleet.toml", sensors, parents, {"n0": first_node})


@pytest.fixture
def policy(tmp_path):
    (path := tmp_path / "actors.onnx").write_bytes(actors())
    return path


def test_it_fits_its_fleet_and_each_node_of_it(tmp_path, policy):
    items = read_fleet(fleet_of(tmp_path, 0, 3, 3)).items
    for part in (items, *(items.take(items.node == node) for node in range(3))):
        assert load_policy(str(policy), part).name == name_of(actors())
    assert inspect_file(policy).shape == {"nodes": 2, "sensors": 3}


@pytest.mark.parametrize(
    ("counts", "first_node", "cause"),
    [
        ((4, 4), {}, MADE_FOR + "a node here has 4"),
        ((3, 2), {}, MADE_FOR + "a node here has 2"),
        ((3, 3, 3), {}, MADE_FOR + "this one is 3 x 3"),
        ((3,), {}, MADE_FOR + "this one is 1 x 3"),
        ((3, 3), {"refreshes_per_epoch": 2}, "made for nodes with refreshes_per_epoch = 1"),
    ],
)
def test_another_shape_is_refused(tmp_path, policy, counts, first_node, cause):
    items = read_fleet(fleet_of(tmp_path, *counts, **first_node)).items
    for part in (items, items.take(items.node == 0)):
        with pytest.raises(BadInputError, match=re.escape(f"{policy}: {cause}")):
            load_policy(str(policy), part)


async def test_a_node_refuses_a_push_for_another_shape_and_keeps_its_policy(tmp_path):
    local = await LocalNode(fleet_of(tmp_path, 4), "n0").start()
    try:
        with Client(local.grpc) as client:
            (await asyncio.to_thread(client.push_policy, actors(1, 4))).check()
            with pytest.raises(BadInputError, match=re.escape(MADE_FOR + "a node here has 4")):
                await asyncio.to_thread(client.push_policy, actors())
            [outcome] = (await asyncio.to_thread(client.push_policy, actors(2, 4))).outcomes
            assert outcome.reason.endswith("but this one is 1 x 4")
        assert local.node.policies.refresh.name == name_of(actors(1, 4))
    finally:
        await local.stop()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (with_card(shape={"nodes": 3, "sensors": 3}), "does not map features[9, 2] to scores[9]"),
        (with_card(shape={"nodes": 0, "sensors": 3}), "metadata shape nodes"),
        (with_card(shape={"nodes": 10**30, "sensors": 3}), "more than 4,096 sensors"),
        (with_card(shape=None), "does not map features[items, "),
        (with_card(decision="replacement"), "only a refresh policy"),
        (with_card(feature_version=2), "feature version 2"),
        (actors(weight=np.nan), "NaN"),
        (with_square(400), "MiB of memory"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_an_unfit_file_is_refused(monkeypatch, model, cause):
    monkeypatch.setattr("edge_agent.policy.vetting.MAX_POLICY_MEMORY_BYTES", 2**22)
    with pytest.raises(BadInputError, match=re.escape(cause)):
        vet(model)
