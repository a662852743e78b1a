from dataclasses import replace

import numpy as np
import pytest

from cloud_trainer.papers.claims import at_least, at_most, evaluate, positive
from cloud_trainer.papers.jobs import Job
from cloud_trainer.papers.measure import Measure, average, largest, smallest
from cloud_trainer.papers.results import JobRecord, Results
from cloud_trainer.papers.settling import has_settled


def measure(*values):
    return Measure(np.array(values, float))


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        (at_least("", measure(0.47, 0.48, 0.49), 0.5), "holds"),
        (at_least("", measure(0.40, 0.41, 0.42), 0.5), "does not hold"),
        (at_least("", measure(0.3, 0.6, 0.9), 0.5), "could not be told"),
        (at_least("", measure(0.9, 0.9), 0.5), "could not be told"),
        (at_least("", measure(0.9, 0.9, np.nan), 0.5), "could not be told"),
        (at_most("", measure(0.1, 0.2, 0.3), 0.84), "holds"),
        (at_most("", measure(2, 2.1, 2.2), 0.84), "does not hold"),
        (positive("", measure(0.02, 0.021, 0.022)), "holds"),
        (positive("", measure(0, 0, 0)), "does not hold"),
    ],
)
def test_verdicts(claim, verdict):
    assert evaluate(claim, quick=False).verdict == verdict


def test_a_ceiling_below_the_limit_decides_even_for_runs_that_have_not_settled():
    moving = replace(measure(0.1, 0.11, 0.12), unsettled=frozenset({"a run"}))
    low, high = (replace(at_least("", moving, 0.5), ceiling=measure(c, c, c)) for c in (0.3, 0.6))
    assert evaluate(low, quick=False).verdict == "does not hold"
    assert evaluate(high, quick=False).verdict == "could not be told"


def test_the_interval_is_students():
    assert measure(1, 2, 3).interval() == pytest.approx((0.3141, 3.6859), abs=1e-4)


def test_measures_combine_seed_by_seed():
    both = [measure(1, 6), measure(3, 2)]
    found = [combine(both).values.tolist() for combine in (smallest, largest, average)]
    assert found == [[1, 2], [3, 6], [2, 4]]


def test_one_unsettled_run_withholds_the_verdict_of_all_that_rests_on_it():
    results = Results(
        JobRecord(
            Job("a", {}, seed, 20), 0, {"cost": 1}, list(enumerate(40 - fall * np.arange(20))), {}
        )
        for seed, fall in enumerate([0, 0, 1])
    )
    found = evaluate(positive("", measure(5, 5, 5) - results.of("a", "cost")), quick=False)
    assert found.verdict == "could not be told"
    assert "1 of its runs had not settled" in found.reason


@pytest.mark.parametrize(
    ("values", "settled"),
    [
        (10 + 20 * 0.7 ** np.arange(40), True),
        (np.tile([8, 12, 9, 11, 14, 7, 10], 6), True),
        (np.zeros(12), True),
        ([10, 30] * 15 + [5, 25] * 5, False),
        (np.linspace(20, 10, 40), False),
        (np.linspace(10, 20, 40), False),
        ([10] * 39 + [50], False),
        ([10] * 39 + [np.nan], False),
        ([10] * 11, False),
    ],
)
def test_settling(values, settled):
    assert has_settled(list(enumerate(values))) == settled
