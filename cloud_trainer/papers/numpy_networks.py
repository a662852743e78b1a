"""Small networks and Adam in numpy, for learners on which torch spends most of its time in calls.

A learner gives the derivatives of its losses by the outputs. Its tests hold them against torch's.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import Literal

import numpy as np
from numpy.random import Generator

from edge_agent.core.arrays import Floats

_DECAY, _SQUARES_DECAY = 0.9, 0.999


class NumpyNetworks:
    """Several separate networks of one shape, which start as torch's linear layers do."""

    def __init__(
        self, count: int, sizes: Sequence[int], activation: Literal["relu", "tanh"], rng: Generator
    ) -> None:
        shapes = [(count, inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        self.weights = np.zeros(np.prod(shapes, axis=1).sum(), np.float32)
        self._gradient = np.zeros_like(self.weights)
        self.layers, self._slopes = _layers(self.weights, shapes), _layers(self._gradient, shapes)
        """Each layer's matrices and biases, which are views of `weights`."""
        self._is_relu = activation == "relu"
        for layer, inputs in zip(self.layers, sizes, strict=False):
            for part in layer:
                part[:] = rng.uniform(-1, 1, part.shape) / inputs**0.5

    def __call__(self, rows: Floats) -> Floats:
        """`[batch, inputs]` to `[count, batch, outputs]`."""
        self._inputs: list[Floats] = []
        for matrices, biases in self.layers:
            if self._inputs:
                rows = np.maximum(rows, 0, out=rows) if self._is_relu else np.tanh(rows, out=rows)
            self._inputs.append(rows)
            rows = rows @ matrices
            rows += biases
        return rows

    def gradient(self, slope: Floats) -> Floats:
        """A loss's derivatives by `weights`, from those by the outputs of the last call."""
        for depth in reversed(range(len(self.layers))):
            inputs, (of_matrices, of_biases) = self._inputs[depth], self._slopes[depth]
            np.matmul(inputs.swapaxes(-1, -2), slope, out=of_matrices)
            np.add.reduce(slope, axis=1, keepdims=True, out=of_biases)
            if depth:
                slope = slope @ self.layers[depth][0].swapaxes(1, 2)
                slope *= inputs > 0 if self._is_relu else 1 - inputs * inputs
        return self._gradient


class Adam:
    """The Adam optimiser, which changes an array of weights in place."""

    def __init__(
        self, weights: Floats, learning_rate: float, epsilon: float = 1e-8, most_norm: float = inf
    ) -> None:
        self._weights, self._learning_rate = weights, learning_rate
        self._epsilon, self._most_norm = epsilon, most_norm
        self._mean, self._squares, self._steps = np.zeros_like(weights), np.zeros_like(weights), 0

    def descend(self, gradient: Floats) -> None:
        """One step, with the gradient shortened to `most_norm` if it is longer."""
        if (norm := float(gradient @ gradient) ** 0.5) > self._most_norm:
            gradient = gradient * (self._most_norm / norm)
        self._steps += 1
        self._mean += (1 - _DECAY) * (gradient - self._mean)
        self._squares += (1 - _SQUARES_DECAY) * (gradient * gradient - self._squares)
        unbias = (1 - _SQUARES_DECAY**self._steps) ** 0.5
        rate = self._learning_rate * unbias / (1 - _DECAY**self._steps)
        self._weights -= rate * self._mean / (np.sqrt(self._squares) + self._epsilon * unbias)


def _layers(flat: Floats, shapes: list[tuple[int, int, int]]) -> list[tuple[Floats, Floats]]:
    parts = np.split(flat, np.prod(shapes, axis=1).cumsum()[:-1])
    layers = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return [(layer[:, :-1], layer[:, -1:]) for layer in layers]
