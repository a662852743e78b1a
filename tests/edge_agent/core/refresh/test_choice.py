from math import inf, nan

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.core.items import side_by_side
from edge_agent.core.refresh.choice import choose
from tests.edge_agent.planning import lone_node

ROWS = st.tuples(st.sampled_from([nan, -inf, -1, 0, 1, 1, 2, inf]), st.booleans(), st.booleans())
NODES = st.tuples(st.integers(0, 3), st.lists(ROWS, min_size=1, max_size=6))


@given(st.lists(NODES, min_size=1, max_size=4))
def test_each_node_takes_its_best_positive_scores_and_the_first_on_a_tie(nodes):
    expected, first = [], 0
    for slots, rows in nodes:
        wanted = [
            (last, -score, row)
            for row, (score, allowed, last) in enumerate(rows, first)
            if allowed and score > 0
        ]
        expected += sorted(row for *_, row in sorted(wanted)[:slots])
        first += len(rows)
    items = side_by_side([lone_node(*[{}] * len(rows), slots=slots) for slots, rows in nodes])
    columns = zip(*(row for _, rows in nodes for row in rows), strict=True)
    assert choose(items, *map(np.array, columns)).tolist() == expected
