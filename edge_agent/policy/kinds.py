"""What runs the file of each decision, and what that file is given to read."""

from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.core.history import HISTORY_FEATURE_COUNT, HISTORY_FEATURE_VERSION
from edge_agent.core.sampled_evictor import CANDIDATES
from edge_agent.policy.actor import Actor
from edge_agent.policy.card import DecisionName
from edge_agent.policy.eviction_actor import EvictionActor


class Kind(NamedTuple):
    """`fixed_rows` is how many items one decision scores, if that is not all of the node's."""

    build: type[Actor | EvictionActor]
    feature_version: int
    feature_count: int
    fixed_rows: int | None = None

    def probes(self, rows: int) -> Floats:
        """Made-up features, the same each time."""
        return 2 * np.random.default_rng(0).standard_normal((rows, self.feature_count), np.float32)


KINDS: dict[DecisionName, Kind] = {
    "refresh": Kind(Actor, FEATURE_VERSION, FEATURE_COUNT),
    "replacement": Kind(
        EvictionActor, HISTORY_FEATURE_VERSION, HISTORY_FEATURE_COUNT, CANDIDATES + 1
    ),
}
