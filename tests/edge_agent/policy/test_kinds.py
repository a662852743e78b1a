from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from cloud_trainer.export import export
from edge_agent.core.eviction.history import HISTORY_FEATURE_VERSION
from edge_agent.core.refresh.features import FEATURE_VERSION
from edge_agent.core.refresh.planner import Planner
from edge_agent.errors import BadInputError
from edge_agent.policy.actor import Actor
from edge_agent.policy.card import Card
from edge_agent.policy.kinds import KINDS, Kind
from edge_agent.policy.loading import default_actor, default_eviction_actor
from edge_agent.policy.vetting import vet
from sim_harness.replay import replay
from sim_harness.scenarios import generate
from tests.edge_agent.planning import lone_node, own_reads


def older_than(age, version=2):
    layer = np.float32([[1]]), np.float32([-age])
    return export([layer], Card(decision="refresh", feature_version=version))


@pytest.fixture
def second_version(monkeypatch):
    """Its one feature is the age. Gives the views whose features were worked out."""
    seen = []

    def age_alone(view):
        seen.append(view)
        return view.age.astype(np.float32)[:, None]

    monkeypatch.setitem(KINDS["refresh"], 2, Kind(partial(Actor, features_of=age_alone), 1))
    return seen


@pytest.fixture
def view():
    planner = Planner(lone_node({}, {}), 0.0, patterns=True)
    return replace(planner.observe(0, 1.0, own_reads([5, 5])), age=np.array([3, 7]))


def test_the_versions_that_are_trained_and_shipped_are_read():
    assert FEATURE_VERSION in KINDS["refresh"]
    assert HISTORY_FEATURE_VERSION in KINDS["replacement"]
    for shipped in default_actor(), default_eviction_actor():
        assert type(vet(shipped.model)) is type(shipped)


def test_two_versions_run_side_by_side(request):
    workload, first = generate("zipf:epochs=60", 0), default_actor().model
    before = replay(workload, vet(first), record=True)
    seen = request.getfixturevalue("second_version")
    old, eager, idle = vet(first), vet(older_than(0)), vet(older_than(1000))
    assert replay(workload, old, record=True) == before
    assert not seen
    energy_j = [replay(workload, policy).figures.energy_j for policy in (idle, eager)]
    assert energy_j[0] < energy_j[1]
    assert len(seen) == 2 * 60


@pytest.mark.usefixtures("second_version")
def test_a_policy_is_never_given_another_versions_features(view):
    default_actor().prepare(view)
    assert vet(older_than(1)).scores(view).tolist() == [2, 6]


def test_prepared_features_serve_only_their_view(second_version, view):
    policy = vet(older_than(1))
    policy.prepare(view)
    assert policy.scores(view).tolist() == [2, 6]
    assert len(second_version) == 1
    policy.prepare(view)
    assert policy.scores(replace(view, age=view.age + 1)).tolist() == [3, 7]


@pytest.mark.usefixtures("second_version")
def test_an_unknown_version_is_refused_with_those_that_are_read():
    with pytest.raises(BadInputError, match=r"feature version 3, but this release reads 1, 2$"):
        vet(older_than(0, version=3))
