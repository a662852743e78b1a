"""In lockstep, real daemons make exactly the replay's decisions."""

from dataclasses import asdict

import numpy as np
import pytest

from cloud_trainer.export import export
from edge_agent.core.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.card import Card
from edge_agent.policy.loading import load_policy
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


def awkward(parents, epochs=80, epoch_seconds=0.7):
    """Reads at any node and time, of sensors with shared sources, budgets, limits and outages."""
    rng = np.random.default_rng(len(parents))
    kinds = [
        {"source": "http://sensor.invalid/{}", "extract": "/a", "lifetime_seconds": 1.5},
        {"source": "http://sensor.invalid/{}", "extract": "/b", "lifetime_seconds": 6},
        {"joules_per_day": 15_000, "lifetime_seconds": 3},
        {"min_interval_seconds": 4, "lifetime_seconds": 2},
        {"lifetime_seconds": 0},
        {"energy_j": 0.1},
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
            cost={"age_cap": 12, "wait_age": 3, "energy_weight": 0.2},
            node=[{"name": name, "parent": parent} for name, parent in parents.items()],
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


def agreed_actions(workload, policy):
    expected = replay(workload, load_policy(policy), record=True)
    actual = simulate(workload, policy, record=True)
    assert actual.decisions == expected.decisions
    assert asdict(actual.figures) == pytest.approx(asdict(expected.figures), rel=1e-12)
    return {decision.action for decision in actual.decisions}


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
