"""Networks for the papers' learners."""

from collections.abc import Sequence
from itertools import pairwise

from torch import nn


def mlp(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """Linear layers with ReLU between them."""
    layers: list[nn.Module] = []
    for sizes in pairwise([inputs, *hidden, outputs]):
        layers += [nn.Linear(*sizes), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])
