"""The choice of the best scores, within each node's refreshes per epoch."""

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.items import Items


def ranking(items: Items, scores: Floats, allowed: Bools, last: Bools) -> tuple[Ints, Ints]:
    """The allowed rows with a positive score, best first within each node, and their places.

    Rows marked `last` go behind all others. A tie goes to the first in the file. NaN never wins.
    """
    rows = np.flatnonzero(allowed & (scores > 0))
    rows = rows[np.lexsort((-scores[rows], last[rows], items.node[rows]))]
    nodes = items.node[rows]
    return rows, np.arange(len(rows)) - np.searchsorted(nodes, nodes)


def choose(items: Items, scores: Floats, allowed: Bools, last: Bools) -> Ints:
    """The rows to refresh, in the file's order."""
    rows, places = ranking(items, scores, allowed, last)
    return np.sort(rows[places < items.slots[rows]])
