from dataclasses import replace

import numpy as np
import pytest

from cloud_trainer.tolerance.critic import Choices, MissCounts, advantages
from cloud_trainer.tolerance.episodes import LONGEST_SLEEP
from cloud_trainer.tolerance.learning import ToleranceSettings
from cloud_trainer.tolerance.network import ToleranceNetwork, export_layers, layers_of
from cloud_trainer.tolerance.sparse import SampleLog, adapt_to_samples
from cloud_trainer.tolerance.training import FROM_SCRATCH, adapt_tolerance, train_tolerance
from edge_agent.core.tolerance.features import FEATURE_COUNT
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.policy import INTERVAL_SCORES
from edge_agent.errors import BadInputError
from edge_agent.policy.loading import default_tolerance_actor
from edge_agent.policy.tolerance import ToleranceActor
from sim_harness.tolerance.figure import WakeJudge
from sim_harness.tolerance.run import run_policy
from sim_harness.tolerance.true_values import TrueValues

QUICK = ToleranceSettings(seconds=None, rounds=2, episodes=8, updates=10, batch=128)
GOALS = ToleranceGoals.of([1, 1], 0.95, 600, 76_800)


def restless_by_day(days=12):
    """Values that wander for six hours a day, and stand still for the rest."""
    is_day = np.arange(days * 144) % 144 < 36
    kicks = np.random.default_rng(0).normal(0, 0.7, (2, days * 144)) * is_day
    return TrueValues(np.cumsum(kicks, axis=1), 600)


def figure(model, truth):
    run = run_policy(truth, GOALS, ToleranceActor(model))
    return WakeJudge(truth, GOALS, truth.epochs // 2).judge(run.is_sampled).figure


@pytest.fixture(scope="module")
def untrained():
    return train_tolerance(settings=replace(FROM_SCRATCH, rounds=0, episodes=1)).model


def test_misses_are_counted_up_to_each_age():
    misses = MissCounts(np.arange(LONGEST_SLEEP + 1.0)[None], np.array([2.0]))
    first, ages = np.array([0]), np.array([[1, 3, 4, 4.5, 10]], np.float32)
    assert misses.before(first, first, ages).tolist() == [[0, 0, 1, 1.5, 7]]
    assert misses.at(first, first, ages).tolist() == [[0, 1, 1, 1, 1]]


def test_the_critic_charges_an_interval_for_the_wakes_that_follow_it():
    # The actor sleeps two steps at a cost of 1, so a step is worth half a wake.
    def everywhere(*numbers):
        return np.tile(np.array(numbers, np.float32), (1, 40, 1))

    choices = Choices(everywhere(1, 2, 4), everywhere(1, 1, 3.5), everywhere(0, 1, 0))
    assert advantages(choices, np.array([40]))[0, 5] == pytest.approx([0.5, 0, 1.5])


def test_an_untrained_actor_learns_to_sleep_through_the_night(untrained):
    truth, heard = restless_by_day(), []
    settings = replace(
        QUICK, rounds=8, episodes=16, updates=40, learning_rate=3e-3, adapted_share=1
    )
    trained = adapt_tolerance(untrained, truth, GOALS, settings, lambda _, done: heard.append(done))
    assert figure(untrained, truth) > 0.9
    assert figure(trained.model, truth) < 0.65
    assert trained.scores["held_back_after"] < trained.scores["held_back_before"]
    assert len(trained.losses) == 8
    assert all(losses.forecast > 0 for losses in trained.losses)
    assert heard == sorted(heard)
    assert len(heard) >= 8


def test_a_seed_repeats_a_run():
    models = [train_tolerance(settings=replace(QUICK, seed=seed)).model for seed in (1, 1, 2)]
    assert models[0] == models[1]
    assert (layers_of(models[0])[0][0] != layers_of(models[2])[0][0]).any()


def test_training_that_does_harm_gives_back_the_weights_that_it_began_with():
    start = default_tolerance_actor().model
    trained = adapt_tolerance(start, restless_by_day(), GOALS, replace(QUICK, learning_rate=1.0))
    assert trained.scores["held_back_after"] == trained.scores["held_back_before"]
    for (matrix, _), (before, _) in zip(layers_of(trained.model), layers_of(start), strict=True):
        assert (matrix == before).all()


def test_the_file_scores_as_the_network_does():
    model = default_tolerance_actor().model
    features = np.random.default_rng(0).normal(size=(9, FEATURE_COUNT)).astype(np.float32)
    scores = ToleranceNetwork(layers_of(model), reads_site=True).run(features)
    assert ToleranceActor(model).run(features) == pytest.approx(scores, abs=1e-3)


def test_a_log_of_samples_alone_teaches_the_night(untrained):
    # The shipped estimates, with a choice of intervals that ignores what it sees.
    layers, truth = layers_of(default_tolerance_actor().model), restless_by_day()
    layers[-1][0][:, INTERVAL_SCORES] = 0
    layers[-1][1][INTERVAL_SCORES] = layers_of(untrained)[-1][1][INTERVAL_SCORES]
    start = export_layers(layers, {}, {})
    rows, epochs = np.nonzero(np.random.default_rng(1).random(truth.values.shape) < 0.4)
    log = SampleLog(epochs * 600.0, rows, truth.values[rows, epochs])
    settings = replace(
        QUICK, rounds=8, episodes=16, updates=40, learning_rate=3e-3, adapted_share=1
    )
    assert figure(start, truth) > 0.9
    assert figure(adapt_to_samples(start, log, GOALS, settings).model, truth) < 0.8


def test_too_little_to_learn_from_is_bad_input(untrained):
    with pytest.raises(BadInputError, match="too little to learn from"):
        adapt_tolerance(untrained, restless_by_day().between(0, 20), GOALS, QUICK)
    nothing = SampleLog(np.zeros(0), np.zeros(0, int), np.zeros(0))
    with pytest.raises(BadInputError, match="too little to learn from"):
        adapt_to_samples(untrained, nothing, GOALS, QUICK)
