"""The world of C. Zhong et al.: stations with small caches, whose cells overlap."""

from math import inf
from typing import Annotated, Any, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field

from edge_agent.core.arrays import Floats
from edge_agent.core.eviction.replacement import Capacity, Offer, ReplacementPolicy
from edge_agent.core.eviction.store import Store
from edge_agent.errors import BadInputError
from sim_harness.environments.settings import EnvSettings
from sim_harness.environments.stations_radio import Delays, Radio, draw_distances_km

SHIFTING_SKEWS = (1.1, 1.5)
RANK_SPREAD = 0.3
"""A user's rank of a file is its group's times a log-normal factor of this spread."""


class StationSettings(EnvSettings):
    """The settings of the stations' world, with the defaults of the paper's section V."""

    world_seed: Annotated[int, Field(ge=0)] = 0
    stations: Annotated[int, Field(ge=1, le=100)] = 5
    users: Annotated[int, Field(ge=1, le=1_000)] = 30
    groups: Annotated[int, Field(ge=1, le=1_000)] = 5
    files: Annotated[int, Field(ge=1, le=10_000)] = 500
    capacity: Annotated[int, Field(ge=1, le=10_000)] = 40
    skew: Annotated[float, Field(ge=0, le=50)] = 1.3
    shift_steps: Annotated[int, Field(ge=1)] | None = None
    """Preferences are drawn anew this often, and each user then has a skew of its own."""
    episode_steps: Annotated[int, Field(ge=1)] = 1_000
    ranked: bool = True
    """Whether an action counts the held files from the least requested, or by fixed places."""

    @classmethod
    def of(cls, **settings: Any) -> Self:
        if settings.get("shift_steps") and "skew" in settings:
            raise BadInputError("skew: shift_steps draws the skews, so give only one of the two")
        return super().of(**settings)

    def phase(self, cycle: int) -> int:
        """How often preferences have shifted before this cycle."""
        return cycle // self.shift_steps if self.shift_steps else 0


def preferences(settings: StationSettings, phase: int) -> Floats:
    """`[users, files]`: equation 22, with ranks that are alike within a group."""
    rng = np.random.default_rng([settings.world_seed, 1, phase])
    users, files = settings.users, settings.files
    groups = rng.permuted(np.tile(np.arange(1, files + 1), (settings.groups, 1)), axis=1)
    blurred = groups[np.arange(users) % settings.groups] * rng.lognormal(
        0, RANK_SPREAD, (users, files)
    )
    ranks = blurred.argsort(axis=1).argsort(axis=1) + 1.0
    skews = rng.uniform(*SHIFTING_SKEWS, (users, 1)) if settings.shift_steps else settings.skew
    weights = ranks**-skews
    shares: Floats = weights / weights.sum(axis=1, keepdims=True)
    return shares


class StationsWorld:
    """The stations, their caches and their users.

    In each cycle every user asks for one file. Each station's cache is a `Store` of the core.
    """

    def __init__(self, settings: StationSettings) -> None:
        self.settings = settings
        rng = np.random.default_rng([settings.world_seed, 0])
        self.radio = Radio(draw_distances_km(settings.stations, settings.users, rng), rng)
        self.users_of = [row.nonzero()[0] for row in self.radio.covers]
        self.stores: list[Store] = []
        self._offers = [Offer(file, 1, 0, inf, 1) for file in range(settings.files)]
        self._users = np.arange(settings.users)

    def restart(self, policy: ReplacementPolicy, rng: Generator) -> None:
        """Empty the caches. Requests and fading depend on `rng` alone, whatever is cached."""
        settings, self._rng = self.settings, rng
        capacity = Capacity(settings.capacity)
        self.stores = [Store(station, capacity, policy) for station in range(settings.stations)]
        self._holds = np.zeros((settings.stations, settings.files), bool)
        self.cycle = self._phase = -1

    def serve(self) -> Delays:
        """Answer the next cycle's requests, all at once, from the caches as they stand."""
        self.cycle += 1
        if self._phase != (phase := self.settings.phase(self.cycle)):
            self._phase = phase
            # Each user's distribution takes up one unit of a line, so one search draws for all.
            self._edges = preferences(self.settings, phase).cumsum()[:-1]
        drawn = self._edges.searchsorted(self._users + self._rng.random(len(self._users)))
        files = drawn % self.settings.files
        self.requested = [files[users] for users in self.users_of]
        """At each station, by the order of the users whom it covers."""
        return self.radio.serve(self._holds[:, files], self._rng)

    def offer(self, station: int, file: int) -> None:
        """Let the station's policy take in a file that it lacks."""
        admitted, evicted = self.stores[station].offer(self._offers[file], self.cycle)
        self._holds[station, file] = admitted
        for victim in evicted:
            self._holds[station, victim] = False
