import pytest

from edge_agent.core.cost import Tally
from tests.edge_agent.planning import lone_node


def test_the_cost_is_the_mean_age_of_reads_plus_prices_per_epoch():
    tally = Tally(lone_node({"energy_j": 1}, {"energy_j": 5}, cost={"energy_weight": 2}))
    tally.epochs, tally.reads[:], tally.age[:], tally.fetches[:] = 10, (9, 1), (9, 21), (3, 1)
    figures = tally.figures()
    assert (figures.requests, figures.mean_age, figures.energy_j) == (10, 3, 8)
    assert figures.cost == pytest.approx(3 + 16 / 10)


def test_nothing_read_costs_nothing():
    assert Tally(lone_node({})).figures().cost == 0
