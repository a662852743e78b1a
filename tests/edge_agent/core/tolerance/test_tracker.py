from dataclasses import replace

import numpy as np
import pytest

from edge_agent.core.tolerance.forecast import chance_within, chances_out, is_forecast
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.state import CLOCK_TIMES
from edge_agent.core.tolerance.tracker import ToleranceTracker
from edge_agent.policy.loading import default_tolerance_actor
from edge_agent.policy.tolerance import BackoffRule, FixedIntervalRule

ACTOR = default_tolerance_actor()
every_policy = pytest.mark.parametrize(
    "policy", [ACTOR, BackoffRule(), FixedIntervalRule(900)], ids=["actor", "backoff", "every"]
)
ONE = np.array([0])


def tracker_of(rows, policy=ACTOR, tolerance=1.0):
    return ToleranceTracker(ToleranceGoals.of(np.full(rows, tolerance), 0.95, 1, 21_600), policy)


def walks(rows, samples=120):
    """Times and values, each `[samples, rows]`, over about ten days."""
    random = np.random.default_rng(rows)
    times = 1.7e9 + np.cumsum(random.exponential(7200, (samples, rows)), axis=0)
    return times, np.cumsum(random.normal(0, 0.6, (samples, rows)), axis=0)


def feed(tracker, times, values):
    rows = np.arange(times.shape[1])
    return np.array([tracker.sampled(rows, *pair) for pair in zip(values, times, strict=True)])


def assert_same_state(one, other):
    for name, array in one.arrays().items():
        assert array.tobytes() == other.arrays()[name].tobytes(), name


@every_policy
def test_a_row_alone_gives_the_very_bits_that_it_gives_in_a_batch(policy):
    times, values = walks(19)
    is_code = np.arange(19) % 5 == 0
    values[:, is_code] = values[:, is_code].round()
    together, alone = tracker_of(19, policy), tracker_of(19, policy)
    for at, value in zip(times, values, strict=True):
        seconds = together.sampled(np.arange(19), value, at, is_code)
        for row in range(19):
            assert alone.sampled(ONE + row, value[[row]], at[row], is_code[row]) == seconds[row]
    assert_same_state(together, alone)


@every_policy
def test_no_values_times_or_goals_give_nan_or_break_the_limits(policy):
    random, rows = np.random.default_rng(1), np.arange(40)
    goals = ToleranceGoals.of(
        random.choice([0, 1e-12, 0.3, 1e12], 40),
        random.choice([0.01, 0.5, 0.95, 0.999, 1], 40),
        random.choice([1e-3, 1, 600], 40),
        random.choice([600, 21_600, np.inf], 40),
    )
    tracker, at = ToleranceTracker(goals, policy), np.zeros(40)
    for _ in range(200):
        at = at + random.choice([-1e5, 0, 1e-6, 1, 600, 86_400, 172_800, 3e7], 40)
        values = random.choice([0, 0.1, 1, -1e308, 1e308, np.inf, np.nan, 2.0**52], 40)
        with np.errstate(all="raise", under="ignore"):
            seconds = tracker.sampled(rows, values, at)
        assert (goals.min_interval_seconds <= seconds).all()
        assert (seconds <= goals.max_interval_seconds).all()
        assert all(np.isfinite(array).all() for array in tracker.arrays().values())
        assert all(is_forecast(one) for one in tracker.forecasts(rows).tolist())
        assert (np.abs(tracker.estimated_within(rows) - 0.5) <= 0.5).all()


def test_state_that_moves_to_other_rows_and_another_clock_decides_alike():
    times, values = walks(3)
    times = times.round()
    first, second = tracker_of(3), tracker_of(3)
    feed(first, times[:80], values[:80])
    for name, array in first.arrays().items():
        second.arrays()[name][::-1] = array + 86_400 if name in CLOCK_TIMES else array
    moved = feed(second, times[80:, ::-1] + 86_400, values[80:, ::-1])
    assert (moved[:, ::-1] == feed(first, times[80:], values[80:])).all()


def test_the_shipped_actor_does_not_depend_on_the_unit_or_the_hour():
    times, values = walks(4, samples=40)
    usual = feed(tracker_of(4), times, values)
    other = feed(tracker_of(4, tolerance=64), times + 12_345, 64 * values + 1000)
    assert other == pytest.approx(usual, rel=0.01)


def test_of_codes_only_equality_counts():
    times, values = walks(1)
    is_on = values.round() % 2
    asked = []
    for codes in (is_on, is_on * 2.0**47 + 5):
        tracker = tracker_of(1, tolerance=3)
        asked.append([tracker.sampled(ONE, *two, True) for two in zip(codes, times, strict=True)])
        assert tracker.estimated_within(ONE) < 0.9
    assert asked[0] == asked[1]


@pytest.mark.parametrize("tolerance", [0.25, 4, 0, 1000])
def test_after_a_change_of_tolerance_it_decides_as_if_that_had_always_held(tolerance):
    def median_interval(tracker, at):
        asked = []
        for _ in range(400):
            asked.append(tracker.sampled(ONE, np.array([np.sin(at / 9000) * 6]), at)[0])
            at += asked[-1]
        return np.median(asked[200:]), at

    changed = tracker_of(1)
    _, at = median_interval(changed, 0)
    changed.goals = replace(changed.goals, tolerance=np.array([tolerance], float))
    always, _ = median_interval(tracker_of(1, tolerance=tolerance), at)
    assert median_interval(changed, at)[0] == pytest.approx(always, rel=0.35)


def test_a_policy_that_fails_changes_nothing_and_another_can_take_the_sample():
    class Failing(BackoffRule):
        def decide(self, view):
            raise ValueError("broken")

    times, values = walks(2, samples=20)
    failed, spared = tracker_of(2), tracker_of(2)
    feed(failed, times[:19], values[:19])
    feed(spared, times[:19], values[:19])
    failed.policy = Failing()
    with pytest.raises(ValueError, match="broken"):
        feed(failed, times[19:], values[19:])
    assert_same_state(failed, spared)
    failed.policy = BackoffRule()
    seconds = feed(failed, times[19:], values[19:])[0]
    assert (failed.due_at(np.arange(2)) == times[19] + seconds).all()


def test_a_sensor_without_a_sample_is_due_at_once():
    assert tracker_of(1).due_at(ONE) == -np.inf


def test_ten_thousand_rows_take_under_15_mb():
    assert sum(array.nbytes for array in tracker_of(10_000).arrays().values()) < 14.5e6


def test_the_chance_for_one_reader_is_the_one_for_a_batch():
    tracker = tracker_of(1)
    feed(tracker, *walks(1))
    forecasts, ages = tracker.forecasts(ONE), np.r_[0, np.geomspace(0.01, 1e9, 200)]
    chances = [chance_within(forecasts[0].tolist(), age) for age in ages]
    assert chances == pytest.approx(1 - chances_out(forecasts, ages[None])[0], abs=1e-6)
    assert chances[0] == chance_within(forecasts[0].tolist(), -5) == 1
    assert 0 <= min(chances) < 0.1


@pytest.mark.parametrize(
    "numbers", [[], [0.0] * 10, [np.inf] + [0.5] * 9, [60] + [1.5] * 9, [60] + [np.nan] * 9]
)
def test_numbers_that_are_no_forecast_are_known(numbers):
    assert not is_forecast(numbers)
