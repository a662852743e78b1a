"""In lockstep, real daemons make exactly the replay's decisions."""

from dataclasses import asdict

import numpy as np
import pytest

from cloud_trainer.export import export
from edge_agent.core.refresh.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.card import Card
from edge_agent.policy.loading import load_policies
from sim_harness.replay import replay
from sim_harness.scenarios import generate
from sim_harness.simulation import simulate
from sim_harness.workload import Requests, Workload

LONE_NODE = {"barn": None}
THREE_LEVELS = {"cloud": None, "farm": "cloud", "barn": "farm", "silo": "farm", "pond": "cloud"}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Random weights heed every feature, so any difference in state changes a decision."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(FEATURE_COUNT, 16)).astype(np.float32)
    last = np.float32([[1], [-1]] * 8)
    layers = [(hidden, np.zeros(16, np.float32)), (last, np.float32([5]))]
    path = tmp_path_factory.mktemp("policy") / "network.onnx"
    path.write_bytes(export(layers, Card(decision="refresh", feature_version=FEATURE_VERSION)))
    return str(path)


def awkward(parents, epochs=80, epoch_seconds=0.7, node_keys=None):
    """Reads at any node and time, of sensors with shared sources, budgets, limits and outages."""
    rng = np.random.default_rng(len(parents))
    kinds = [
        {"source": "http://sensor.invalid/{}", "extract": "/a", "lifetime_seconds": 1.5},
        {"source": "http://sensor.invalid/{}", "extract": "/b", "lifetime_seconds": 6},
        {"joules_per_day": 15_000, "lifetime_seconds": 3},
        {"min_interval_seconds": 4, "lifetime_seconds": 2},
        {"lifetime_seconds": 0},
        {"energy_j": 0.1, "size_mb": 0.003, "delay_seconds": 0.5},
    ]
    sensors = [
        kind
        | {"name": f'{node} "é\\{number}', "node": node}
        | ({"source": kind["source"].format(node)} if "source" in kind else {})
        for number, kind in enumerate(kinds)
        for node in parents
    ]
    fleet = Fleet(
        FleetSpec(
            epoch_seconds=epoch_seconds,
            cost={"age_cap": 12, "wait_age": 3, "energy_weight": 0.2, "delay_weight": 2},
            node=[
                {"name": name, "parent": parent} | (node_keys or {}).get(name, {})
                for name, parent in parents.items()
            ],
            sensor=sensors,
        )
    )
    rows = 5 * epochs
    quarter = np.sort(rng.integers(4 * epochs, size=rows))
    requests = Requests(
        quarter // 4,
        quarter / 4 * epoch_seconds,
        rng.integers(len(parents), size=rows),
        rng.integers(len(sensors), size=rows),
        rng.integers(1, 4, rows),
    )
    return Workload(fleet, requests, epochs, rng.random((epochs, len(fleet.items))) < 0.2)


def agreed_figures(workload, *specs):
    policies = load_policies(specs)
    expected = replay(workload, policies.refresh, record=True, replacement=policies.replacement)
    actual = simulate(workload, specs, record=True)
    assert actual.decisions == expected.decisions
    figures, wanted = asdict(actual.figures), asdict(expected.figures)
    assert figures.pop("hits") == wanted.pop("hits")
    assert figures == pytest.approx(wanted, rel=1e-12)
    return actual


def agreed_actions(workload, policy):
    return {decision.action for decision in agreed_figures(workload, policy).decisions}


@pytest.mark.parametrize(
    ("scenario", "policy", "actions"),
    [
        ("zipf:epochs=80", "index", {"refresh"}),
        ("zipf:epochs=80,nodes=2,share_demand=false,slots=2", "index:0.2", {"refresh"}),
        ("steady:epochs=60,nodes=2,lifetime=8,failing=0.5", "poll:12", {"refresh", "fetch"}),
        ("steady:epochs=60,nodes=2,min_interval=5", "ttl:3", {"fetch"}),
    ],
)
def test_rules_on_scenarios(scenario, policy, actions):
    assert agreed_actions(generate(scenario, 1), policy) == actions


def test_a_network_on_readers_with_timers(network):
    assert agreed_actions(generate("dashboards:epochs=150,failing=0.3", 1), network) == {"refresh"}


def test_a_lone_node():
    assert agreed_actions(awkward(LONE_NODE), "random") == {"refresh", "fetch"}


def test_a_network_on_three_levels(network):
    assert agreed_actions(awkward(THREE_LEVELS), network) == {"refresh", "fetch"}


@pytest.mark.parametrize(
    ("specs", "room"),
    [(["index", "s3fifo"], {"capacity_mb": 0.004}), (["default"], {"capacity": 2})],
)
def test_a_bounded_node(specs, room):
    workload = awkward(LONE_NODE, epochs=30, node_keys={"barn": room})
    actions = {row.action for row in agreed_figures(workload, *specs).decisions}
    assert actions >= {"refresh", "fetch", "evict"}


@pytest.mark.parametrize(
    ("specs", "unbounded"), [(["random", "lru"], ["pond"]), (["index", "default"], ["cloud"])]
)
def test_tiers_and_neighbours(specs, unbounded):
    keys = {
        "cloud": {"capacity": 9},
        "farm": {"capacity_mb": 0.008, "delay_seconds": 0.25, "neighbours": ["pond"]},
        "barn": {"capacity": 3, "neighbours": ["silo"], "neighbour_delay_seconds": 0.125},
        "silo": {"capacity": 4, "neighbours": ["barn", "farm"], "delay_seconds": 0.5},
        "pond": {"capacity": 3, "refreshes_per_epoch": 2},
    } | {name: {} for name in unbounded}
    figures, _ = agreed_figures(awkward(THREE_LEVELS, epochs=25, node_keys=keys), *specs)
    assert all(figures.hits[tier] for tier in ("own", "neighbour", "parent", "sensor"))
    assert figures.evictions > 20
