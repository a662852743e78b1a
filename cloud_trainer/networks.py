"""The torch network whose parameters are `Weights`."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from cloud_trainer.weights import Weights


class Network(nn.Module):
    """ReLU layers that give one number for each row."""

    def __init__(self, inputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self._layers = [nn.Linear(*sizes) for sizes in pairwise([inputs, *hidden, 1])]
        self.layers = nn.ModuleList(self._layers)

    def forward(self, rows: Tensor) -> Tensor:
        """One number for each row."""
        for layer in self._layers[:-1]:
            rows = torch.relu(layer(rows))
        last: Tensor = self._layers[-1](rows)
        return last.squeeze(-1)

    def weights(self) -> Weights:
        """A copy of the parameters."""
        return [
            (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy())
            for layer in self._layers
        ]

    @torch.no_grad()
    def load(self, weights: Weights) -> None:
        """Take these parameters."""
        for layer, (matrix, bias) in zip(self._layers, weights, strict=True):
            layer.weight.copy_(torch.from_numpy(matrix).T)
            layer.bias.copy_(torch.from_numpy(bias))
