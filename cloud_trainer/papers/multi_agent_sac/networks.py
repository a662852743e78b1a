"""The networks that all the learners are built of. Several of a kind run as one batch."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cloud_trainer.papers.multi_agent_sac.states import AGE_ZERO, Sight, scales
from cloud_trainer.weights import Weights
from edge_agent.core.arrays import Floats
from sim_harness.environments.sensing import Observation, SensingWorld


class NetworkStack(nn.Module):
    """Several separate networks of one shape, with ReLU between their layers."""

    def __init__(self, count: int, sizes: Sequence[int]) -> None:
        super().__init__()
        self.layers = [
            (_drawn(inputs, count, inputs, outputs), _drawn(inputs, count, 1, outputs))
            for inputs, outputs in pairwise(sizes)
        ]
        self._registered = nn.ParameterList(part for layer in self.layers for part in layer)

    def forward(self, rows: Tensor) -> Tensor:
        """`[count, batch, inputs]` to `[count, batch, outputs]`."""
        for depth, (matrix, bias) in enumerate(self.layers):
            rows = torch.baddbmm(bias, rows.relu_() if depth else rows, matrix)
        return rows

    def arrays(self) -> Weights:
        """Each layer's matrices and biases."""
        return [(matrix.detach().numpy(), bias.detach().numpy()) for matrix, bias in self.layers]


class Actors(nn.Module):
    """The actors of equation 23: one network for all nodes, or one for each."""

    def __init__(self, world: SensingWorld, sight: Sight, hidden: Sequence[int]) -> None:
        super().__init__()
        self._places, self._shape = sight(world), (world.nodes, world.actions)
        count, inputs = self._places.shape
        self.scales = scales(world)
        self.stack = NetworkStack(count, [inputs, *hidden, world.nodes * world.actions // count])

    def forward(self, states: Tensor) -> Tensor:
        """`[batch, nodes, actions]`."""
        seen = torch.from_numpy(states.numpy().take(self._places, axis=1)).transpose(0, 1)
        return self.stack.forward(seen).transpose(0, 1).reshape(-1, *self._shape)

    def logits(self, state: Observation) -> Floats:
        """`[nodes, actions]` in one state, for which numpy is the faster."""
        rows: Floats = state[self._places][:, None]
        for depth, (matrix, bias) in enumerate(self.stack.arrays()):
            rows = (np.maximum(rows, 0) if depth else rows) @ matrix + bias
        return rows.reshape(self._shape)


class StateEncoding(NamedTuple):
    """What critics make of some states before they know the actions."""

    ages: Tensor
    of_reads: Tensor
    """The reads' share of the first layer, which is most of its work."""

    def detach(self) -> "StateEncoding":
        """For a loss that does not train the critics."""
        return StateEncoding(self.ages, self.of_reads.detach())


class Critics(nn.Module):
    """Q(s, a), where `a` is a one-hot vector for each node.

    Unless they are `plain`, they read a refreshed sensor's age as 0, by (10). That hides nothing,
    and spares them learning the product of each age and its action.
    """

    def __init__(
        self, world: SensingWorld, count: int, hidden: Sequence[int], plain: bool = False
    ) -> None:
        super().__init__()
        self._count, self._sensors, self._is_plain = count, world.all_sensors, plain
        reads, others = world.nodes * self._sensors, self._sensors + world.nodes * world.actions
        self._of_reads = _drawn(reads + others, reads, count * hidden[0])
        self._of_others = _drawn(reads + others, others, count * hidden[0])
        self._bias = _drawn(reads + others, count * hidden[0])
        self._rest = NetworkStack(count, [*hidden, 1])

    def read(self, states: Tensor) -> StateEncoding:
        """One reading serves for several actions."""
        ages, reads = states[:, : self._sensors], states[:, self._sensors :]
        return StateEncoding(ages, torch.addmm(self._bias, reads, self._of_reads))

    def forward(self, states: StateEncoding, actions: Tensor) -> Tensor:
        """`[count, batch]`."""
        ages = states.ages
        if not self._is_plain:
            ages = ages + (AGE_ZERO - ages) * actions[..., 1:].flatten(1)
        others = torch.cat([ages, actions.flatten(1)], 1)
        first = torch.addmm(states.of_reads, others, self._of_others).relu_()
        return self._rest.forward(first.view(len(first), self._count, -1).transpose(0, 1))[..., 0]


def gumbel_softmax(logits: Tensor) -> Tensor:
    """One-hot draws by (25), with the gradient of (26) at a coefficient of 1.

    torch's own function spends most of its time on drawing the noise.
    """
    noisy = logits - torch.rand_like(logits).log_().neg_().log_()
    drawn = one_hot(noisy.argmax(-1), logits.shape[-1])
    if not logits.requires_grad:
        return drawn
    soft = noisy.softmax(-1)
    return soft + (drawn - soft.detach())


def one_hot(actions: Tensor, choices: int) -> Tensor:
    """`[batch, nodes]` to `[batch, nodes, choices]`."""
    return torch.zeros(*actions.shape, choices).scatter_(-1, actions[..., None], 1.0)


def _drawn(inputs: int, *shape: int) -> nn.Parameter:
    """As torch starts a linear layer with so many inputs."""
    return nn.Parameter(torch.empty(shape).uniform_(-1, 1) / inputs**0.5)
