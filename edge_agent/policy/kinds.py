"""What runs each kind of policy file, and what that file is given to read."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.eviction.history import HISTORY_FEATURE_COUNT, HISTORY_FEATURE_VERSION
from edge_agent.core.eviction.sampled_evictor import CANDIDATES
from edge_agent.core.refresh.features import FEATURE_COUNT, FEATURE_VERSION
from edge_agent.policy.actor import Actor
from edge_agent.policy.card import Card, DecisionName
from edge_agent.policy.eviction_actor import EvictionActor
from edge_agent.policy.fleet_actors import FLEET_FEATURE_COUNT, FLEET_FEATURE_VERSION, FleetActors

Learned: TypeAlias = Actor | EvictionActor | FleetActors


class Kind(NamedTuple):
    """`fixed_rows` is how many items one decision scores, if that is not all of the node's."""

    build: Callable[[bytes], Learned]
    feature_version: int
    feature_count: int
    fixed_rows: int | None = None
    takes_any_rows: bool = True
    """If not, it runs on `fixed_rows` alone."""

    def probes(self, rows: int) -> Floats:
        """Made-up features, the same each time."""
        return 2 * np.random.default_rng(0).standard_normal((rows, self.feature_count), np.float32)


_FOR_ANY_FLEET: dict[DecisionName, Kind] = {
    "refresh": Kind(Actor, FEATURE_VERSION, FEATURE_COUNT),
    "replacement": Kind(
        EvictionActor, HISTORY_FEATURE_VERSION, HISTORY_FEATURE_COUNT, CANDIDATES + 1
    ),
}


def kind_of(card: Card) -> Kind:
    """That of the file with this card."""
    if card.shape is None:
        return _FOR_ANY_FLEET[card.decision]
    build = partial(FleetActors, shape=card.shape)
    return Kind(
        build, FLEET_FEATURE_VERSION, FLEET_FEATURE_COUNT, card.shape.rows, takes_any_rows=False
    )
