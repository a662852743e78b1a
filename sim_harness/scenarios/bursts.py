"""Sudden interest in a few sensors, over a quiet background."""

import numpy as np
from numpy.random import Generator

from sim_harness.scenarios import draws
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings

_BURSTS_PER_LEAF = 0.01
_BACKGROUND_PER_LEAF = 0.2
_MOST_SENSORS = 4
_DECAY = 3.0
"""A burst's rate falls by a factor of e to this power from its start to its end."""


def bursts(settings: Settings, rng: Generator) -> DrawnReads:
    """Each burst lasts 2 to 400 epochs and fades. Half come from one leaf, half from all."""
    nodes = settings.nodes
    start = draws.arrivals(_BURSTS_PER_LEAF * nodes * settings.load, settings.epochs, rng)
    count = len(start)
    length = draws.log_uniform(2, 400, count, rng)
    peak_per_epoch = draws.log_uniform(0.5, 20, count, rng)
    burst = draws.owners(rng.poisson(peak_per_epoch * length * -np.expm1(-_DECAY) / _DECAY))
    progress = -np.log1p(rng.random(len(burst)) * np.expm1(-_DECAY)) / _DECAY
    epoch = start[burst] + (progress * length[burst]).astype(np.int64)
    home, local = rng.integers(nodes, size=count), rng.random(count) < 0.5
    leaf = np.where(local[burst], home[burst], rng.integers(nodes, size=len(burst)))
    subjects = rng.integers(settings.all_sensors, size=(count, _MOST_SENSORS))
    breadth = np.minimum(rng.geometric(0.5, count), _MOST_SENSORS)
    sudden = DrawnReads(epoch, leaf, subjects[burst, rng.integers(breadth[burst])])
    return draws.joined(sudden, draws.background(settings, _BACKGROUND_PER_LEAF, 0.8, rng))
