import numpy as np
import pytest

from edge_agent.core.refresh.demand import Patterns
from tests.edge_agent.planning import own_reads


def forecast(counts, ahead, *, shared=False):
    """The reads expected in each of the epochs that follow these."""
    patterns = Patterns(1)
    for epoch, count in enumerate(counts):
        reads = own_reads([count])
        patterns.observe(
            epoch, reads._replace(own=reads.shared, shared=reads.own) if shared else reads
        )
    return np.array([*patterns.timed_reads(len(counts) - 1, np.arange(1, ahead + 1))])[:, 0]


def timer(period, epochs, reads=1):
    return reads * (np.arange(epochs) % period == 0)


@pytest.mark.parametrize("period", [5, 12, 60])
def test_a_reader_on_a_timer_is_foreseen(period):
    counts = timer(period, 10 * period + 2, reads=3)
    expected = counts[-2 * period :]
    assert forecast(counts[: -2 * period], 2 * period) == pytest.approx(expected, abs=0.2)


def test_timers_are_found_in_more_streams_than_are_searched_at_once():
    patterns = Patterns(streams := 5_000)
    for epoch, count in enumerate(timer(10, 21)):
        patterns.observe(epoch, own_reads([count] * streams))
    assert (patterns.timers.due[:streams, 0] == 30).all()


def test_two_timers_on_one_sensor_are_told_apart():
    counts = timer(17, 430) + np.roll(timer(29, 430), 4)
    assert forecast(counts[:400], 30) == pytest.approx(counts[400:], abs=0.3)


def test_another_nodes_timer_is_expected_when_it_reads_not_when_the_news_arrives():
    assert (
        forecast(timer(10, 103), 10, shared=True).argmax() + 1
        == forecast(timer(10, 103), 10).argmax()
    )


def test_a_timer_that_stops_is_forgotten():
    assert forecast([*timer(10, 100), *[0] * 50], 30).sum() == 0


def test_random_reads_are_not_taken_for_timers():
    runs = np.random.default_rng(0).poisson(0.1, (8, 300))
    assert np.mean([forecast(counts, 30).mean() for counts in runs]) < 0.02
