from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.core.refresh.budget import SECONDS_PER_DAY
from edge_agent.core.refresh.limiter import LONGEST_BACKOFF_EPOCHS, FetchLimiter
from tests.edge_agent.planning import lone_node

ONE = np.array([0])


def fetch(limiter, now):
    if is_open := limiter.is_open(ONE, now)[0]:
        limiter.begin(ONE, now)
        limiter.succeed(ONE)
    return is_open


def test_a_running_fetch_holds_back_another():
    limiter = FetchLimiter(lone_node({}), 0)
    limiter.begin(ONE, 0)
    assert not fetch(limiter, 100)
    limiter.succeed(ONE)
    assert fetch(limiter, 100)


def test_a_device_that_only_publishes_is_never_asked():
    limiter = FetchLimiter(replace(lone_node({}), can_be_asked=np.array([False])), 0)
    limiter.succeed(ONE)
    assert not fetch(limiter, 1)


def test_a_failure_does_not_shorten_the_minimum_interval_or_refund_energy():
    limiter = FetchLimiter(
        lone_node({"min_interval_seconds": 30, "joules_per_day": SECONDS_PER_DAY}), 0
    )
    limiter.begin(ONE, 0)
    limiter.fail(ONE, 0)
    assert limiter.budgets.available_j(ONE, 0) == 0
    assert [fetch(limiter, 29.9), fetch(limiter, 30)] == [False, True]


def test_back_off_doubles_with_jitter_up_to_a_limit_and_a_success_ends_it():
    limiter, rows = FetchLimiter(lone_node(*[{}] * 20), 0), np.arange(20)
    for failures in range(1, 80):
        limiter.fail(rows, now := failures * 1000)
        waits, longest = limiter.closed_until - now, min(2**failures, LONGEST_BACKOFF_EPOCHS)
        assert longest / 2 <= waits.min() < waits.max() <= longest
    limiter.succeed(rows)
    limiter.fail(rows, 100_000)
    assert limiter.is_open(rows, 100_002).all()


def test_a_budget_starts_with_one_fetch():
    limiter = FetchLimiter(lone_node({"energy_j": 2, "joules_per_day": 48}), 500)
    assert [fetch(limiter, now) for now in (500, 500, 4099, 4101)] == [True, False, False, True]


@pytest.mark.parametrize(("joules_per_day", "fetches"), [(10, 5), (0.5, 1), (0, 1)])
def test_a_bucket_holds_a_days_worth_and_one_fetch_at_least(joules_per_day, fetches):
    limiter = FetchLimiter(lone_node({"energy_j": 2, "joules_per_day": joules_per_day}), 0)
    assert sum(fetch(limiter, 30 * SECONDS_PER_DAY) for _ in range(20)) == fetches


@given(st.floats(0, 500), st.lists(st.floats(0, 20_000), max_size=60))
def test_no_run_of_fetches_overspends(joules_per_day, gaps):
    limiter, spent_j = (
        FetchLimiter(lone_node({"energy_j": 3, "joules_per_day": joules_per_day}), 0),
        0,
    )
    for now in np.cumsum(gaps):
        spent_j += 3 * fetch(limiter, now)
        assert spent_j <= 3 + joules_per_day * now / SECONDS_PER_DAY + 1e-9
