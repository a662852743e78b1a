"""The tolerance actor as a torch network, and its ONNX file."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch

from cloud_trainer.export import export, weights_of
from cloud_trainer.weights import Weights
from edge_agent.core.arrays import Floats
from edge_agent.core.tolerance.features import (
    FEATURE_COUNT,
    FEATURE_VERSION,
    SITE_FEATURE_COUNT,
    ToleranceView,
)
from edge_agent.core.tolerance.policy import (
    INTERVAL_SCORES,
    INTERVALS,
    SCORE_COUNT,
    SleepDecision,
    decision_of,
)
from edge_agent.errors import BadInputError
from edge_agent.policy.card import Card


class ToleranceNetwork(torch.nn.Module):
    """The actor in training. As a policy it runs all rows at once, so it rounds differently."""

    name = "in training"
    follows_scale = True

    def __init__(self, layers: Weights, reads_site: bool) -> None:
        super().__init__()
        self.matrices = torch.nn.ParameterList(torch.tensor(matrix) for matrix, _ in layers)
        self.biases = torch.nn.ParameterList(torch.tensor(bias) for _, bias in layers)
        self._centre, self._is_read = torch.zeros(FEATURE_COUNT), torch.ones(FEATURE_COUNT)
        self._is_read[-SITE_FEATURE_COUNT:] = reads_site

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        flowing = (features - self._centre) * self._is_read
        for depth, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            flowing = torch.addmm(bias, flowing.relu() if depth else flowing, matrix)
        return flowing

    @torch.no_grad()
    def centre_on(self, features: torch.Tensor) -> None:
        """Count the features from their mean, which speeds up learning and changes no score."""
        centre = features.mean(0)
        self.biases[0] += ((centre - self._centre) * self._is_read) @ self.matrices[0]
        self._centre = centre

    @torch.no_grad()
    def run(self, features: Floats) -> Floats:
        """The scores."""
        scores: Floats = self.forward(torch.from_numpy(features)).numpy()
        return scores

    def decide(self, view: ToleranceView) -> SleepDecision:
        return decision_of(self.run(view.features), view)

    @torch.no_grad()
    def layers(self) -> Weights:
        """A copy of the weights, for features as they come."""
        first = self.matrices[0] * self._is_read[:, None]
        matrices = [first, *list(self.matrices)[1:]]
        biases = [self.biases[0] - self._centre @ first, *list(self.biases)[1:]]
        pairs = zip(matrices, biases, strict=True)
        return [
            (matrix.detach().numpy().copy(), bias.detach().numpy().copy()) for matrix, bias in pairs
        ]


def untrained_layers(widths: tuple[int, ...], random: np.random.Generator) -> Weights:
    """Random weights that ask for about half a time scale, and expect few misses."""
    layers: Weights = [
        (random.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs))
        for inputs, outputs in pairwise((FEATURE_COUNT, *widths, SCORE_COUNT))
    ]
    matrix, bias = layers[-1]
    matrix *= 0.05
    bias[:] = -3
    bias[INTERVAL_SCORES] = -np.square(np.log(2 * INTERVALS)) / 2
    return [(matrix.astype(np.float32), bias.astype(np.float32)) for matrix, bias in layers]


def export_layers(
    layers: Weights, training: Mapping[str, object], scores: Mapping[str, float]
) -> bytes:
    """The policy file. The same arguments give the same bytes."""
    card = Card(
        decision="tolerance",
        feature_version=FEATURE_VERSION,
        training=dict(training),
        scores=dict(scores),
    )
    return export(layers, card)


def layers_of(model: bytes) -> Weights:
    """The weights in a file that `export_layers` wrote."""
    try:
        layers = weights_of(model)
    except KeyError:
        layers = []
    if not layers or (len(layers[0][0]), len(layers[-1][1])) != (FEATURE_COUNT, SCORE_COUNT):
        raise BadInputError("only a tolerance policy that freshedge trained can be trained further")
    return layers
