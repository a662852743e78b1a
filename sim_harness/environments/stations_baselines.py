"""The baselines of the stations' world: freshedge's policies, and a bound."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from edge_agent.core.arrays import Floats
from edge_agent.core.eviction.replacement import ReplacementPolicy
from edge_agent.errors import FreshedgeError
from sim_harness.environments.stations import StationsWorld, preferences
from sim_harness.environments.stations_radio import Delays


def policy_delays(world: StationsWorld, policy: ReplacementPolicy, seed: int) -> list[Delays]:
    """Each step of the episode with this seed, when every station runs the policy on its own.

    A station hears all the users that it covers, and is offered each file that it lacks.
    """
    world.restart(policy, np.random.default_rng(seed))
    world.serve()
    steps = []
    for _ in range(world.settings.episode_steps):
        for store, requested in zip(world.stores, world.requested, strict=True):
            for file in requested.tolist():
                if store.read(file) is None:
                    world.offer(store.node, file)
        steps.append(world.serve())
    return steps


def most_reduction(world: StationsWorld, phase: int = 0) -> float:
    """The share of the mean delay that no caching can save more than, in expectation.

    Requests are independent of all before them, so no policy beats the best fixed placement for
    the true preferences. That is problem P1, here relaxed to parts of files.
    """
    settings, radio = world.settings, world.radio
    stations, users = radio.covers.nonzero()
    gains = radio.saved_frames[stations, users, None] * preferences(settings, phase)[users]
    # The unknowns: how much of each file each station holds, and then each link serves.
    each_file = sparse.eye_array(settings.files)
    link_station = np.eye(settings.stations)[stations]
    user_links = np.eye(settings.users)[users].T
    limits: list[list[Any]] = [
        [sparse.kron(np.eye(settings.stations), np.ones((1, settings.files)), "csr"), None],
        [sparse.kron(-link_station, each_file, "csr"), sparse.eye_array(gains.size)],
        [None, sparse.kron(user_links, each_file, "csr")],
    ]
    upper_bounds: Floats = np.repeat(
        [settings.capacity, 0, 1], [settings.stations, gains.size, settings.users * settings.files]
    )
    losses = np.concatenate([np.zeros(settings.stations * settings.files), -gains.ravel()])
    best = linprog(losses, sparse.block_array(limits), upper_bounds, bounds=(0, 1))
    if not best.success or best.fun is None:
        raise FreshedgeError(f"the bound could not be found: {best.message}")
    return float(-best.fun / radio.miss_frames.sum())
