"""Fits the eviction actor to the critic's values.

The best order of eviction is by what an item would save for the room and time that it would take.
With `saving` and `stay` from the critic, `stay * exp(score) - saving * score` is least in
expectation where the score is the logarithm of just that ratio, given what the node can see.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
import torch

from cloud_trainer.curriculum import Networks
from cloud_trainer.learner import BATCH, Learner, batches, descend, join, lr_decay
from cloud_trainer.networks import Network
from cloud_trainer.replacement.critic import EvictionExamples
from cloud_trainer.weights import Weights
from edge_agent.core.eviction.history import HISTORY_FEATURE_COUNT, HISTORY_FEATURE_VERSION

ACTOR_LAYERS = (48, 32)
_UPDATES = 400
_REMEMBERED_ROLLOUTS = 80


class EvictionLearner(Learner):
    """The critic's values hardly depend on the actor, so old rollouts are used again."""

    decision = "replacement"
    feature_version = HISTORY_FEATURE_VERSION
    method = "actor-critic with a central critic on the recorded future"

    def __init__(self, seed: int, start: Weights | None = None) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.actor = Network(HISTORY_FEATURE_COUNT, ACTOR_LAYERS)
        if start:
            self.actor.load(start)
        self._rate = 6e-4 if start else 3e-3
        self._optimiser = torch.optim.Adam(self.actor.parameters(), fused=True)
        self.parts = {"actor": self.actor, "optimiser": self._optimiser}
        self._remembered: deque[EvictionExamples] = deque(maxlen=_REMEMBERED_ROLLOUTS)

    def networks(self, share: float) -> Networks:
        return Networks(self.actor.weights(), critic=[], temperature=0)

    def update(
        self,
        runs: Sequence[EvictionExamples],
        step: int,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        self._remembered += runs
        features, saving, stay = map(join, zip(*self._remembered, strict=True))
        for batch in batches(len(features), _UPDATES * BATCH, rng):
            scores = self.actor(features[batch])
            losses = stay[batch] * scores.clamp(max=12).exp() - saving[batch] * scores.clamp(max=12)
            descend(self.actor, self._optimiser, losses.mean(), self._rate * lr_decay(share))
