import numpy as np
import pytest

from edge_agent.core.shadow.shadow import CandidateError
from edge_agent.core.shadow.tolerance_shadow import (
    ToleranceBlock,
    ToleranceShadow,
    ToleranceTotals,
    total_of,
)
from edge_agent.core.shadow.tolerance_verdict import judge_tolerance, judge_tolerance_live
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.tracker import ToleranceTracker
from edge_agent.policy.tolerance import BackoffRule, FixedIntervalRule

HOUR = 3600.0


def shadow_of(candidate, values, hours=None, is_code=False, current=None):
    """One sensor with a tolerance of 1, which really gives these values, by default hourly."""
    current = current or FixedIntervalRule(HOUR)
    real = ToleranceTracker(ToleranceGoals.of(1, 0.95, 1e-3, 6 * HOUR), current)
    shadow = ToleranceShadow(real, current, candidate)
    for hour, value in zip(hours or range(len(values)), values, strict=True):
        real.sampled(np.array([0]), np.array([value], float), hour * HOUR, is_code)
        before = {name: array.copy() for name, array in real.arrays().items()}
        shadow.advance()
        shadow.advance()
        assert all((real.arrays()[name] == array).all() for name, array in before.items())
    return shadow


def test_the_samples_that_a_policy_passes_over_show_what_it_misses():
    total = total_of(shadow_of(FixedIntervalRule(4 * HOUR), np.arange(9) / 2).blocks)
    assert (total.samples, total.forecasts, total.seconds) == (8, 2, 8 * HOUR)
    assert (total.current.wakes, total.candidate.wakes) == pytest.approx((8, 2))
    missed = total.current.missed_seconds, total.candidate.missed_seconds
    assert missed == pytest.approx((0, 4 * HOUR), abs=0.01)


def test_a_policy_that_asks_for_more_samples_is_charged_for_them_and_misses_less():
    total = total_of(shadow_of(FixedIntervalRule(HOUR / 4), [0, 2, 4]).blocks)
    assert (total.current.wakes, total.candidate.wakes) == pytest.approx((2, 8))
    missed = total.current.missed_seconds, total.candidate.missed_seconds
    assert missed == pytest.approx((HOUR, HOUR / 4), abs=0.01)


def test_text_changes_halfway_and_an_outage_does_not_count():
    shadow = shadow_of(FixedIntervalRule(HOUR), [0, 0, 2**47, 5], [0, 1, 2, 99], is_code=True)
    total = total_of(shadow.blocks)
    assert (total.samples, total.current.missed_seconds) == pytest.approx((2, HOUR / 2), abs=0.01)


def test_a_block_ends_by_the_samples_of_the_slower_policy():
    shadow = shadow_of(FixedIntervalRule(3 * HOUR), np.zeros(40))
    assert [block.samples for block in shadow.blocks] == [36, 3]


def test_a_failing_candidate_is_blamed():
    class Broken(BackoffRule):
        def decide(self, _view):
            raise ValueError("no idea")

    with pytest.raises(CandidateError, match="no idea"):
        shadow_of(Broken(), [0])


def test_a_policy_that_hardly_wakes_is_found_out_before_a_block_ends():
    shadow = shadow_of(
        FixedIntervalRule(6 * HOUR),
        np.arange(130) / 5,
        list(np.arange(130) / 60),
        current=FixedIntervalRule(60),
    )
    assert len(shadow.blocks) == 1
    assert "sleeps through" in judge_tolerance({"barn": shadow.blocks}, 0).reason


def evidence(current, candidate, blocks=25, samples=24):
    """Each side is its wakes, its share of time missed and its forecast error, in a day."""
    day = 24 * HOUR
    sides = (ToleranceTotals(w, m * day, e * samples) for w, m, e in (current, candidate))
    block = ToleranceBlock(samples, samples, day, 0.05 * day, *sides)
    return {"barn": [block] * blocks + [ToleranceBlock()]}


KEPT, BROKEN = (24, 0.04, 0.1), (24, 0.3, 0.1)


@pytest.mark.parametrize(
    ("current", "candidate", "blocks", "word", "reason"),
    [
        (KEPT, KEPT, 25, "not enough evidence", "no clear gain"),
        (KEPT, (12, 0.05, 0.1), 7, "better", "12 wakes a day against 24"),
        (KEPT, (30, 0.04, 0.09), 7, "better", "foretells changes better"),
        (BROKEN, (200, 0.05, 0.1), 7, "better", "about 95% of the time against 70%"),
        (KEPT, (200, 0.01, 0.01), 1, "worse", "on barn it would drain"),
        (BROKEN, (1440, 0.01, 0.01), 1, "worse", "on barn it would drain"),
        (KEPT, (4, 0.3, 0.01), 2, "worse", "on barn it sleeps through"),
        (KEPT, (12, 0.1, 0.01), 7, "worse", "sleeps through"),
        (KEPT, (12, 0.04, 0.2), 7, "worse", "less well"),
    ],
)
def test_the_shadows_verdicts(current, candidate, blocks, word, reason):
    assert judge_tolerance(evidence(current, candidate, blocks - 1), blocks - 1) is None
    verdict = judge_tolerance(evidence(current, candidate, blocks), blocks)
    assert (verdict.word, reason in verdict.reason) == (word, True)


@pytest.mark.parametrize(
    ("current", "candidate", "word"),
    [
        (KEPT, (20, 0.05, 0.1), "better"),
        ((45, 0.04, 0.1), (40, 0.04, 0.05), "not enough evidence"),
        (BROKEN, (60, 0.05, 0.1), "better"),
        (KEPT, (10, 0.1, 0.1), "worse"),
    ],
)
def test_live_it_may_wake_more_than_before_only_to_mend_the_promise(current, candidate, word):
    live = evidence(current, candidate, samples=candidate[0])
    assert judge_tolerance_live(live, 25, evidence(KEPT, KEPT)).word == word
