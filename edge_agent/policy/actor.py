"""A learned refresh policy."""

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.refresh.features import features, is_in_demand
from edge_agent.core.refresh.view import RefreshPolicy, View
from edge_agent.policy.model import Model


class Actor(Model, RefreshPolicy):
    """Scores each item by what a refresh would gain."""

    reads_patterns = True

    def scores(self, view: View) -> Floats:
        # One call for each node, as in a daemon: rounding may depend on the number of rows.
        rows = features(view) if view.features is None else view.features
        scores = np.concatenate([np.zeros(0), *(self.run(rows[n]) for n in view.items.node_rows)])
        return scores * is_in_demand(view)
