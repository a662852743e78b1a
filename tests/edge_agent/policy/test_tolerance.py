import json
from pathlib import Path

import numpy as np
import onnx
import pytest

from cloud_trainer.tolerance.network import export_layers, layers_of
from edge_agent.core.tolerance.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.core.tolerance.forecast import chances_out
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.promise import Promise
from edge_agent.errors import BadInputError
from edge_agent.policy.loading import default_tolerance_actor, load_policies
from edge_agent.policy.tolerance import BackoffRule, ToleranceActor
from edge_agent.policy.vetting import OPERATORS, vet
from sim_harness.tolerance.figure import WakeJudge
from sim_harness.tolerance.generators import generate
from sim_harness.tolerance.run import run_policy
from sim_harness.tolerance.true_values import TrueValues, held

ACTOR = default_tolerance_actor()
both_policies = pytest.mark.parametrize("policy", [ACTOR, BackoffRule()], ids=["actor", "backoff"])


def second_half(truth, goals, policy):
    run = run_policy(truth, goals, policy)
    return run, WakeJudge(truth, goals, truth.epochs // 2).judge(run.is_sampled)


def walk(rows, epochs, spread):
    return np.cumsum(np.random.default_rng(5).normal(0, spread, (rows, epochs)), axis=1)


@pytest.fixture(scope="module")
def mixed():
    random = np.random.default_rng(2024)
    kinds = ["weather", "light", "room", "bursts", "tides", "switch"] * 3
    truth = TrueValues(np.array([generate(kind, random, 4000, 600) for kind in kinds]), 600)
    return truth, ToleranceGoals.of(np.ones(len(kinds)), 0.95, 600, 76_800)


def test_the_shipped_file_is_small_and_says_what_it_is():
    model = onnx.load_from_string(ACTOR.model)
    card = json.loads({entry.key: entry.value for entry in model.metadata_props}["freshedge"])
    assert (card["decision"], card["feature_version"]) == ("tolerance", FEATURE_VERSION)
    assert {node.op_type for node in model.graph.node} <= OPERATORS
    assert len(ACTOR.model) < 200_000


def test_the_actor_keeps_the_promise_with_fewer_wakes_and_calibrated_chances(mixed):
    truth, _ = mixed
    run, figures = second_half(*mixed, ACTOR)
    assert figures.figure < 0.8
    assert figures.holds.mean() >= 0.85
    assert figures.within_tolerance.min() > 0.85
    estimates = run.tracker.estimated_within(np.arange(len(truth.values)))
    assert np.abs(estimates - figures.within_tolerance).mean() < 0.02

    sample = np.cumsum(run.is_sampled.ravel()) - 1
    ages = (np.arange(len(sample)) - np.flatnonzero(run.is_sampled)[sample]) * 600.0
    foretold = chances_out(run.forecasts[sample], ages[:, None])[:, 0]
    is_out = (np.abs(held(truth.values, run.is_sampled) - truth.values) > 1 + 1e-9).ravel()
    for low, high in [(0, 0.02), (0.02, 0.1), (0.1, 0.3)]:
        chosen = (low <= foretold) & (foretold < high)
        assert is_out[chosen].mean() == pytest.approx(foretold[chosen].mean(), rel=0.25, abs=0.003)


def test_the_backoff_rule_keeps_the_promise_roughly(mixed):
    _, figures = second_half(*mixed, BackoffRule())
    assert 0.935 < figures.within_tolerance.mean() < 0.975
    assert figures.within_tolerance.min() > 0.85


@both_policies
@pytest.mark.parametrize("share", [0.5, 0.8, 0.99, 0.999])
def test_other_shares_are_kept_without_much_waste(policy, share):
    truth = TrueValues(walk(6, 12_000, 0.1), 10)
    _, figures = second_half(truth, ToleranceGoals.of(np.ones(6), share, 10, np.inf), policy)
    assert 1 - figures.within_tolerance.mean() < 1.4 * (1 - share)
    assert np.median(figures.ratio) < 2


def test_the_length_of_an_epoch_hardly_changes_the_wakes():
    values, wakes = walk(6, 100_000, 0.02), []
    for step in (1, 30):
        goals = ToleranceGoals.of(np.ones(6), 0.95, step, 21_600)
        wakes.append(run_policy(TrueValues(values[:, ::step], step), goals, ACTOR).is_sampled.sum())
    assert wakes[0] == pytest.approx(wakes[1], rel=0.15)


@both_policies
@pytest.mark.parametrize("step", [1, 300])
def test_a_sensor_that_is_too_noisy_says_so_and_is_left_alone(policy, step):
    truth = TrueValues(np.random.default_rng(0).normal(0, 1.5, (3, 8000)), step)
    run, figures = second_half(truth, ToleranceGoals.of(np.ones(3), 0.95, step, 128 * step), policy)
    assert (run.tracker.promises(np.arange(3)) == Promise.TOO_NOISY).all()
    assert figures.wakes.max() < 4000 / 10


@both_policies
def test_a_shortest_interval_that_is_too_long_is_reported(policy):
    goals = ToleranceGoals.of(1, 0.95, [60, 2400], 21_600, 60)
    run, figures = second_half(TrueValues(walk(2, 6000, 0.2), 60), goals, policy)
    assert run.tracker.promises(np.arange(2)).tolist() == [Promise.KEPT, Promise.LIMITED]
    assert figures.wakes[1] > 0.8 * 3000 / 40


@both_policies
def test_samples_that_a_budget_delays_are_reported_as_limited(policy):
    tracker = run_policy(
        TrueValues(np.zeros((1, 1)), 60), ToleranceGoals.of(1, 0.95, 60, 21_600), policy
    ).tracker
    for hour, value in enumerate(walk(1, 300, 1.2)[0], 1):
        tracker.sampled(np.array([0]), np.array([value]), 3600.0 * hour)
    assert tracker.promises(np.array([0])) == Promise.LIMITED


@both_policies
def test_a_constant_value_is_sampled_at_about_the_longest_interval(policy):
    truth = TrueValues(np.full((1, 20_000), 21.5), 60)
    _, figures = second_half(truth, ToleranceGoals.of(0.3, 0.95, 60, 21_600), policy)
    assert figures.wakes[0] < 1.2 * 10_000 / 360


@pytest.mark.parametrize(("columns", "bias", "cause"), [(5, 0, "shape"), (None, np.nan, "NaN")])
def test_a_model_with_unfit_scores_fails(columns, bias, cause):
    *hidden, (matrix, biases) = layers_of(ACTOR.model)
    model = export_layers([*hidden, (matrix[:, :columns], biases[:columns] + bias)], {}, {})
    with pytest.raises(ValueError, match=cause):
        ToleranceActor(model).run(np.zeros((2, FEATURE_COUNT), np.float32))
    with pytest.raises(BadInputError, match=cause):
        vet(model)


def test_a_file_is_vetted_and_loaded_for_its_decision(tmp_path):
    (path := tmp_path / "own.onnx").write_bytes(ACTOR.model)
    given = load_policies([str(path)])
    assert (type(given.tolerance), given.tolerance_spec) == (ToleranceActor, str(path))
    assert given.tolerance.name == load_policies(None).tolerance.name == ACTOR.name


def test_a_file_of_format_1_still_makes_its_decisions():
    actor = load_policies([str(Path(__file__).with_name("format-1-tolerance.onnx"))]).tolerance
    truth = TrueValues(np.sin(np.arange(300) / 20)[None], 60)
    run = run_policy(truth, ToleranceGoals.of(0.3, 0.95, 60, 21_600), actor)
    assert np.flatnonzero(run.is_sampled)[:12].tolist() == [
        0,
        5,
        10,
        15,
        19,
        23,
        27,
        31,
        35,
        38,
        41,
        44,
    ]
