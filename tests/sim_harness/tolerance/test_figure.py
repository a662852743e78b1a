import numpy as np
import pytest

from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.policy.tolerance import FixedIntervalRule
from sim_harness.tolerance.figure import FixedIntervals, WakeJudge
from sim_harness.tolerance.generators import KINDS, generate
from sim_harness.tolerance.run import epochs_of, run_policy
from sim_harness.tolerance.true_values import TrueValues

GOALS = ToleranceGoals.of(1, 0.95, 60, np.inf)


def test_the_first_value_is_free_and_a_sample_due_in_a_gap_is_taken_at_its_end():
    values = np.arange(28.0).reshape(2, 14)
    values[0, [0, 1, 5, 6]] = values[1] = np.nan
    goals = ToleranceGoals.of([1, 1], 0.95, 60, np.inf)
    run = run_policy(TrueValues(values, 60), goals, FixedIntervalRule(180))
    assert np.flatnonzero(run.is_sampled).tolist() == [2, 7, 10, 13]
    assert len(run.forecasts) == 4


def test_intervals_are_rounded_to_the_nearest_epoch_within_the_limits():
    goals = ToleranceGoals.of(1, 0.95, [1, 1, 1, 70, 1], [999, 999, 999, 999, 170])
    assert epochs_of(np.array([1, 80, 100, 70, 170]), goals, 60).tolist() == [1, 1, 2, 2, 2]


def test_on_a_ramp_the_figures_are_those_worked_out_by_hand():
    # Within tolerance up to an age of 10, so an interval of n misses (n - 11) / n of the time.
    truth = TrueValues(np.arange(2640.0)[None] / 10, 60)
    judge = WakeJudge(truth, GOALS, first_epoch=1320)
    loose, tight = (judge.judge(np.arange(2640)[None] % every == 0) for every in (12, 5))
    assert loose.within_tolerance == pytest.approx(11 / 12)
    assert loose.fixed_epochs == pytest.approx(11.6)
    assert (loose.wakes, loose.holds, loose.figure) == (110, False, pytest.approx(1))
    assert (tight.holds, tight.figure) == (True, pytest.approx(11.36 / 5))


def test_a_fixed_interval_averaged_over_its_phases_scores_one():
    truth = TrueValues(np.cumsum(np.random.default_rng(0).normal(0, 0.25, (1, 9000)), 1), 60)
    judge, epochs = WakeJudge(truth, GOALS, 100), np.arange(9000)[None]
    shares = [judge.judge(epochs % 9 == phase).within_tolerance for phase in range(9)]
    rival = FixedIntervals(truth.values[0, 100:], 1)
    assert rival.epochs_for(1 - np.mean(shares)) == pytest.approx(9, rel=0.01)


def test_gaps_do_not_count_and_any_other_code_is_a_miss():
    truth = TrueValues(np.array([[5, 5, np.nan, np.nan, 5.5, 5]]), 60, is_code=True)
    figures = WakeJudge(truth, GOALS).judge(np.arange(6)[None] == 0)
    assert figures.within_tolerance == 0.75


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", [1, 600, 3600])
def test_generated_series_are_finite_and_repeat_with_their_seed(kind, step):
    for seed in range(8):
        one, other = (generate(kind, np.random.default_rng(seed), 500, step) for _ in range(2))
        assert one.shape == (500,)
        assert np.isfinite(one).all()
        assert (one == other).all()
