import numpy as np
import pytest

from edge_agent.limits import MAX_BATCH_SENSORS
from sim_harness.simulation.batches import by_node, in_order
from sim_harness.workload import Requests


def rows(*entries):
    time, node, sensor, count = map(np.array, zip(*entries, strict=True))
    return Requests(np.zeros(len(entries), int), time, node, sensor, count)


def listed(batches):
    return [(batch.node, batch.sensors.tolist(), batch.positions.tolist()) for batch in batches]


def test_reads_gathered_by_node_keep_their_positions():
    batches = by_node(rows((0, 1, 7, 2), (0, 0, 8, 1), (0.5, 1, 9, 1)), 10)
    assert listed(batches) == [(0, [8], [12]), (1, [7, 7, 9], [10, 11, 13])]


@pytest.mark.parametrize("last", [(0.5, 0, 0, 1), (0, 1, 0, 1), (0, 0, 2, 1)])
def test_another_time_node_or_view_of_an_item_starts_a_new_call(last):
    batches = in_order(rows((0, 0, 0, 1), (0, 0, 1, 2), last), 0, np.array([0, 1, 0]))
    assert listed(batches) == [(0, [0, 1, 1], [0, 1, 2]), (last[1], [last[2]], [3])]


def test_a_large_count_is_split_at_the_limit_of_a_call():
    first, second = by_node(rows((0, 0, 0, MAX_BATCH_SENSORS + 1), (0, 0, 1, 1)), 0)
    assert len(first.sensors) == MAX_BATCH_SENSORS
    assert listed([second]) == [(0, [0, 1], [MAX_BATCH_SENSORS, MAX_BATCH_SENSORS + 1])]
