"""The sensing world behind Gymnasium's and PettingZoo's interfaces."""

from __future__ import annotations  # older releases of Gymnasium cannot subscript their spaces

from typing import Any

import numpy as np
from gymnasium import Env
from gymnasium.spaces import Box, Discrete
from numpy.random import Generator
from pettingzoo import ParallelEnv

from edge_agent.errors import BadInputError
from sim_harness.environments.sensing import Observation, SensingWorld, draw_workload
from sim_harness.workload import Workload

Info = dict[str, Any]

_EPOCHS, _EPISODE_STEPS = 20_000, 1_000


def one_node(
    world_seed: int = 0,
    episode_steps: int | None = _EPISODE_STEPS,
    foresight: bool = False,
    **settings: Any,
) -> OneNodeEnv:
    """The world of `dqn-age-energy`."""
    workload = draw_workload(
        world_seed, **{"nodes": 1, "sensors": 20, "epochs": _EPOCHS} | settings
    )
    return OneNodeEnv(workload, episode_steps, foresight)


def many_nodes(
    world_seed: int = 0, episode_steps: int | None = _EPISODE_STEPS, **settings: Any
) -> ManyNodesEnv:
    """The world of `multi-agent-sac`."""
    return ManyNodesEnv(draw_workload(world_seed, **{"epochs": _EPOCHS} | settings), episode_steps)


class _Episodes:
    """Stretches of a world that start at random, or with `steps` of None the whole of it."""

    def __init__(self, world: SensingWorld, steps: int | None) -> None:
        if steps is not None and steps < 1:
            raise BadInputError(f"episode_steps: should be 1 or more, not {steps}")
        self._world, self._steps, self._end = world, min(steps or world.steps, world.steps), 0

    def begin(self, rng: Generator) -> None:
        self._world.restart(int(rng.integers(self._world.steps - self._steps + 1)))
        self._end = self._world.epoch + self._steps

    def step(self, actions: list[int]) -> tuple[float, bool, Info]:
        """The reward, whether the episode's time is up, and the cost's parts."""
        if self._world.epoch >= self._end:
            raise BadInputError("no episode is running; call reset first")
        costs = self._world.step(actions)
        return -costs.cost, self._world.epoch == self._end, costs._asdict()


def _observation_space(world: SensingWorld, nodes: int = 1) -> Box[np.float32]:
    high = np.repeat([world.age_cap, world.most_reads], world.all_sensors).astype(np.float32)
    return Box(0, np.tile(high, nodes), dtype=np.float32)


class OneNodeEnv(Env[Observation, np.int64]):
    """The Gymnasium environment of one node.

    Equations 7 to 10 of the DQN paper. With `foresight` the next epoch's reads are shown.
    """

    def __init__(
        self, workload: Workload, episode_steps: int | None = None, foresight: bool = False
    ) -> None:
        self.world = SensingWorld(workload)
        if self.world.nodes != 1:
            raise BadInputError("this environment has one node; multi-agent-sac has several")
        self.observation_space = _observation_space(self.world)
        self.action_space = Discrete(self.world.actions)
        self.epochs_ahead = int(foresight)
        self._episodes = _Episodes(self.world, episode_steps)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        self._episodes.begin(self.np_random)
        return self.world.observations(self.epochs_ahead)[0], {}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, Info]:
        reward, time_is_up, info = self._episodes.step([int(action)])
        return self.world.observations(self.epochs_ahead)[0], reward, False, time_is_up, info


class ManyNodesEnv(ParallelEnv[str, Observation, np.int64]):  # type: ignore[misc]
    """The PettingZoo environment of several nodes.

    Equations 8 to 12 of the multi-agent paper. All nodes get the same reward.
    """

    def __init__(self, workload: Workload, episode_steps: int | None = None) -> None:
        self.world = world = SensingWorld(workload)
        self.metadata = {"name": "freshedge_sensing_v0", "render_modes": []}
        self.render_mode = None
        self.possible_agents = [f"node_{number}" for number in range(world.nodes)]
        self.agents: list[str] = []
        self.observation_spaces = {name: _observation_space(world) for name in self.possible_agents}
        self.action_spaces = {name: Discrete(world.actions) for name in self.possible_agents}
        self.state_space = _observation_space(world, world.nodes)
        self._episodes, self._rng = _Episodes(world, episode_steps), np.random.default_rng()

    def observation_space(self, agent: str) -> Box[np.float32]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Discrete[np.int64]:
        return self.action_spaces[agent]

    def state(self) -> Observation:
        """The nodes' observations, one after another."""
        return self.world.observations().ravel()

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[dict[str, Observation], dict[str, Info]]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._episodes.begin(self._rng)
        self.agents = self.possible_agents[:]
        return self._observations(), {name: {} for name in self.agents}

    def step(
        self, actions: dict[str, np.int64]
    ) -> tuple[
        dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]
    ]:
        names = self.agents
        reward, time_is_up, info = self._episodes.step([int(actions[name]) for name in names])
        if time_is_up:
            self.agents = []
        return (
            self._observations(),
            dict.fromkeys(names, reward),
            dict.fromkeys(names, False),
            dict.fromkeys(names, time_is_up),
            {name: dict(info) for name in names},
        )

    def _observations(self) -> dict[str, Observation]:
        return dict(zip(self.possible_agents, self.world.observations(), strict=True))
