"""Crowds of users whose tastes follow Zipf's law, shifting or fixed."""

import numpy as np
from numpy.random import Generator

from sim_harness.scenarios import draws
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings

_SKEWS = (0.5, 1.0, 1.5, 2.0)
_PROFILE_EPOCHS = 50


def zipf(settings: Settings, rng: Generator) -> DrawnReads:
    """50 to 100 users an epoch. Each leaf moves at random between four profiles of popularity."""
    nodes, epochs, sensors = settings.nodes, settings.epochs, settings.all_sensors
    users = rng.integers(50, 101, epochs) * settings.load + rng.random(epochs)
    epoch = draws.owners(users.astype(np.int64))
    leaf = rng.integers(nodes, size=len(epoch))
    _, start, stop = draws.stints(nodes, _PROFILE_EPOCHS, epochs, rng)
    in_force = rng.integers(len(_SKEWS), size=len(start))[draws.owners(stop - start)]
    profile = in_force[leaf * epochs + epoch]
    sensor = np.empty_like(epoch)
    for number, skew in enumerate(_SKEWS):
        rows = np.flatnonzero(profile == number)
        rank = draws.zipf_ranks(sensors, skew, len(rows), rng)
        sensor[rows] = draws.shuffles(nodes, sensors, rng)[leaf[rows], rank]
    return DrawnReads(epoch, leaf, sensor)


def steady(settings: Settings, rng: Generator) -> DrawnReads:
    """Five Poisson reads an epoch at each leaf, at rates that never change."""
    return draws.background(settings, 5.0, rng.uniform(0.5, 1.5), rng)
