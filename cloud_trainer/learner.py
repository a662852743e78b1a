"""What the training loop needs of a learning method, and the steps that the methods share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cloud_trainer.curriculum import Networks
from cloud_trainer.networks import Network
from edge_agent.core.arrays import Floats
from edge_agent.policy.card import DecisionName

BATCH = 512


class Learner(ABC):
    """Holds an actor, and improves it from the samples of rollouts."""

    decision: DecisionName
    feature_version: int
    method: str
    actor: Network
    parts: dict[str, nn.Module | torch.optim.Optimizer]
    """What a checkpoint keeps."""

    @abstractmethod
    def networks(self, share: float) -> Networks:
        """A copy for the rollouts, when this share of the plan is done."""

    @abstractmethod
    def update(
        self, runs: Sequence[Any], step: int, share: float, rng: np.random.Generator
    ) -> None:
        """Learn from one step's samples."""


def lr_decay(share: float) -> float:
    """The factor by which learning rates fall as the plan nears its end."""
    return float((1 - share) ** 1.5 + 0.01)


def join(arrays: Sequence[Floats]) -> Tensor:
    """The rows of several rollouts as one tensor."""
    return torch.from_numpy(np.concatenate(arrays))


def batches(rows: int, draws: int, rng: np.random.Generator) -> Sequence[Tensor]:
    """About `draws` row numbers in random order, each row as often as any other."""
    if not rows:
        return []
    order = rng.permutation(max(draws, rows))[:draws] % rows
    return torch.from_numpy(order).tensor_split(max(draws // BATCH, 1))


def descend(network: Network, optimiser: torch.optim.Optimizer, loss: Tensor, rate: float) -> None:
    """One step of gradient descent."""
    optimiser.param_groups[0]["lr"] = rate
    optimiser.zero_grad()
    torch.autograd.backward(loss)
    nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
    optimiser.step()
