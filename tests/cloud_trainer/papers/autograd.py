"""The numpy networks over again in torch, so that autograd can check a learner's derivatives."""

import numpy as np
import torch


class Twin:
    def __init__(self, networks, activation):
        self._networks, self._activation = networks, activation
        self.weights = [torch.tensor(part, requires_grad=True) for part in self._parts()]

    def _parts(self):
        return [part for layer in self._networks.layers for part in layer]

    def __call__(self, rows):
        for at in range(0, len(self.weights), 2):
            rows = self._activation(rows) if at else torch.as_tensor(rows)
            rows = rows @ self.weights[at] + self.weights[at + 1]
        return rows

    def assert_equal(self):
        for own, twin in zip(self._parts(), self.weights, strict=True):
            np.testing.assert_allclose(own, twin.detach().numpy(), atol=2e-5)
