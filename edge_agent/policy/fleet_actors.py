"""A learned refresh policy for one shape of fleet, with an actor for each node."""

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.items import Items
from edge_agent.core.refresh.view import RefreshPolicy, View
from edge_agent.policy.card import Shape
from edge_agent.policy.model import Model

FLEET_FEATURE_VERSION = 1
FLEET_FEATURE_COUNT = 2
"""An item's age, and its reads at its own node in this epoch."""


class FleetActors(Model, RefreshPolicy):
    """A policy file with a row for each item of the fleet. A node fills in and reads its own."""

    def __init__(self, model: bytes, shape: Shape) -> None:
        super().__init__(model)
        self._shape = shape

    def scores(self, view: View) -> Floats:
        if cause := self.incompatibility(view.items):
            raise ValueError(cause)
        known, scores = np.stack([view.age, view.demand.own_reads], 1), np.zeros(len(view.items))
        # One call for each node, so that no file can show a node more in a replay than in a daemon.
        for own in view.items.node_rows:
            keys = view.items.key[own]
            rows = np.zeros((self._shape.rows, FLEET_FEATURE_COUNT), np.float32)
            rows[keys] = known[own]
            scores[own] = self.run(rows)[keys]
        return scores * view.has_credit

    def incompatibility(self, items: Items) -> str | None:
        return self._shape.incompatibility(items)
