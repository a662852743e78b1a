"""Random numbers that a daemon and a replay agree on without sharing a generator."""

import numpy as np

from edge_agent.core.arrays import Floats, Ints


def uniform(keys: Ints, draw: Ints | int) -> Floats:
    """A number in (0, 1) for each key, fixed by the key and the draw (SplitMix64's mixer)."""
    bits = (keys.astype(np.uint64) << np.uint64(32)) + np.asarray(draw).astype(np.uint64)
    bits += np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    numbers: Floats = ((bits >> np.uint64(12)).astype(float) + 0.5) / 2.0**52
    return numbers
