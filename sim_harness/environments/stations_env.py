"""The stations' world behind PettingZoo's parallel interface."""

from __future__ import annotations  # older releases of Gymnasium cannot subscript their spaces

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from edge_agent.core.arrays import Ints
from edge_agent.core.eviction.replacement import Capacity, Evictor, Offer, ReplacementPolicy
from edge_agent.errors import BadInputError
from sim_harness.environments.stations import StationSettings, StationsWorld
from sim_harness.environments.stations_radio import Delays

Observation = NDArray[np.float32]
Info = dict[str, Any]

WINDOWS = (10, 100, 1_000)
"""An observation counts each file among this many of the station's latest requests."""


def stations(**settings: Any) -> StationsEnv:
    """The world of `cooperative-caching`."""
    return StationsEnv(StationSettings.of(**settings))


def delays_in(infos: Mapping[str, Info]) -> Delays:
    """The figures of a step, which are the same in each station's `info`."""
    info = next(iter(infos.values()))
    return Delays(*(info[key] for key in Delays._fields))


class _Places(Evictor):
    """An evictor that evicts what the agent has `chosen`. The newcomer takes its place."""

    def __init__(self) -> None:
        self.files = np.zeros(0, int)
        self.chosen = -1

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        pass

    def insert(self, offer: Offer) -> None:
        vacant = self.files < 0
        if vacant.any():
            self.files = np.where(vacant, offer.item, self.files)
        else:
            self.files = np.append(self.files, offer.item)

    def remove(self, item: int) -> None:
        self.files = np.where(self.files == item, -1, self.files)

    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        return self.chosen


class _Agents(ReplacementPolicy):
    name = "agents"

    def __init__(self) -> None:
        self.places: dict[int, _Places] = {}

    def start(self, node: int, capacity: Capacity, earlier: Evictor | None = None) -> Evictor:
        self.places[node] = _Places()
        return self.places[node]


class StationsEnv(ParallelEnv[str, Observation, int]):  # type: ignore[misc]
    """The environment of sections II-A and IV-B. All stations get the reward of equation 21.

    Action 0 keeps the cache. At a station that covers `users` users, `1 + place * users + user`
    replaces the file `info["held"][place]` by `info["requested"][user]`.
    """

    def __init__(self, settings: StationSettings) -> None:
        self.settings, self.world = settings, StationsWorld(settings)
        self.metadata = {"name": "freshedge_stations_v0", "render_modes": []}
        self.render_mode = None
        self.possible_agents = [f"station_{number}" for number in range(settings.stations)]
        self.agents: list[str] = []
        most = np.repeat(WINDOWS, settings.files).astype(np.float32)
        self.observation_spaces = {name: Box(0, most) for name in self.possible_agents}
        self.action_spaces = {
            name: Discrete(1 + settings.capacity * len(users))
            for name, users in zip(self.possible_agents, self.world.users_of, strict=True)
        }
        self.state_space = Box(0, np.tile(most, settings.stations))
        self._policy, self._rng = _Agents(), np.random.default_rng()
        self._counts = np.zeros((settings.stations, len(WINDOWS), settings.files), np.float32)

    def observation_space(self, agent: str) -> Box[np.float32]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Discrete[np.int64]:
        return self.action_spaces[agent]

    def state(self) -> Observation:
        """The stations' observations, one after another."""
        return self._counts.flatten()

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[dict[str, Observation], dict[str, Info]]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self.world.restart(self._policy, self._rng)
        self.agents = self.possible_agents[:]
        self._latest: list[Ints] = [np.zeros(0, int) for _ in self.agents]
        return self._observe(self.world.serve())

    def step(
        self, actions: Mapping[str, int]
    ) -> tuple[
        dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]
    ]:
        self._check(actions)
        names = self.agents
        for station, name in enumerate(names):
            if actions[name]:
                self._replace(station, int(actions[name]))
        delays = self.world.serve()
        observations, infos = self._observe(delays)
        if time_is_up := self.world.cycle == self.settings.episode_steps:
            self.agents = []
        return (
            observations,
            dict.fromkeys(names, delays.saved_frames),
            dict.fromkeys(names, False),
            dict.fromkeys(names, time_is_up),
            infos,
        )

    def _check(self, actions: Mapping[str, int]) -> None:
        if not self.agents:
            raise BadInputError("no episode is running; call reset first")
        for name, space in self.action_spaces.items():
            if (action := actions.get(name)) not in space:
                raise BadInputError(
                    f"{name}: takes an action from 0 to {space.n - 1}, not {action}"
                )

    def _replace(self, station: int, action: int) -> None:
        """A file that is held already changes nothing, and a cache with room loses none."""
        requested = self.world.requested[station]
        place, user = divmod(action - 1, len(requested))
        if (file := int(requested[user])) not in self.world.stores[station]:
            if len(held := self._held(station)) == self.settings.capacity:
                self._policy.places[station].chosen = int(held[place])
            self.world.offer(station, file)

    def _held(self, station: int) -> Ints:
        files: Ints = self._policy.places[station].files
        if self.settings.ranked:
            order: Ints = self._counts[station, -1].take(files).argsort(kind="stable")
            return files[order]
        return files.copy()

    def _observe(self, delays: Delays) -> tuple[dict[str, Observation], dict[str, Info]]:
        infos, figures = {}, delays._asdict()
        for station, requested in enumerate(self.world.requested):
            latest = np.concatenate([self._latest[station], requested])[-WINDOWS[-1] :]
            self._latest[station] = latest
            for row, window in zip(self._counts[station], WINDOWS, strict=True):
                row[:] = np.bincount(latest[-window:], minlength=len(row))
            own = {"held": self._held(station), "requested": requested.copy()}
            infos[self.agents[station]] = figures | own
        rows = self.state().reshape(len(self.agents), -1)
        return dict(zip(self.agents, rows, strict=True)), infos
