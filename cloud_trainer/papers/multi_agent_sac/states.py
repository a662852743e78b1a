"""The fleet's state as the networks read it, and which part of it each kind of actor sees."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from edge_agent.core.arrays import Ints
from sim_harness.environments.sensing import Observation, SensingWorld

Sight: TypeAlias = Callable[[SensingWorld], Ints]
"""`[actors, inputs]`: the places in the state that each actor reads."""

AGE_ZERO = -1.0
"""How an age of 0 reads. Usual ages then lie on both sides of 0, which speeds up learning."""


def scales(world: SensingWorld) -> tuple[float, float]:
    """Of ages and of reads. They give both a spread near 1."""
    return 5 / world.age_cap, 0.2


def state_of(world: SensingWorld) -> Observation:
    """Every age, then each node's reads: all the observations (8), with the ages only once.

    As in a daemon, ages stop one short of the cap. Either of the last two leads to the cap.
    """
    age_scale, reads_scale = scales(world)
    ages = np.minimum(world.age, world.age_cap - 1) * age_scale + AGE_ZERO
    return np.concatenate([ages, world.reads[world.epoch].ravel() * reads_scale])


def central(world: SensingWorld) -> Ints:
    """One actor sees it all."""
    return np.arange(len(state_of(world)))[None]


def local(world: SensingWorld) -> Ints:
    """(8): a node's actor sees every age, and that node's reads of every sensor."""
    ages, *reads = central(world).reshape(-1, world.all_sensors)
    return np.array([np.concatenate([ages, own]) for own in reads])


def own_sensors(world: SensingWorld) -> Ints:
    """What a daemon's planner has of (8): the age and the reads of each of the node's sensors."""
    nodes = np.arange(world.nodes)
    ages, reads = (
        local(world).reshape(world.nodes, 2, world.nodes, -1)[nodes, :, nodes].swapaxes(0, 1)
    )
    return np.stack([ages, reads], axis=-1).reshape(world.nodes, -1)
