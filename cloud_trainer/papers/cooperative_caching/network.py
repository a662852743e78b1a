"""A network that learns from one example at a time.

With a batch of one, a gradient step is two outer products added in place. Through torch's autograd
the same step takes several times as long.
"""

import numpy as np
from numpy.random import Generator
from scipy.linalg.blas import sger

from edge_agent.core.arrays import Floats

HIDDEN = 32


class TanhNetwork:
    """One hidden layer of tanh units, for float32 inputs of length near 1. It starts out at 0."""

    def __init__(self, inputs: int, outputs: int, rng: Generator) -> None:
        self.first = np.asfortranarray(rng.normal(0, 0.1, (inputs, HIDDEN)), np.float32)
        self.first_bias = np.zeros(HIDDEN, np.float32)
        self.last = np.zeros((HIDDEN, outputs), np.float32, order="F")
        self.last_bias = np.zeros(outputs, np.float32)

    def __call__(self, inputs: Floats) -> Floats:
        """The outputs."""
        self._inputs, self._hidden = inputs, np.tanh(inputs @ self.first + self.first_bias)
        outputs: Floats = self._hidden @ self.last + self.last_bias
        return outputs

    def climb(self, slope: Floats, rate: float) -> None:
        """Plain gradient ascent on an objective that has this slope in the latest outputs."""
        step = (rate * slope).astype(np.float32)
        hidden_step = (self.last @ step) * (1 - self._hidden**2)
        self.last = sger(1, self._hidden, step, a=self.last, overwrite_a=True)
        self.first = sger(1, self._inputs, hidden_step, a=self.first, overwrite_a=True)
        self.last_bias += step
        self.first_bias += hidden_step
