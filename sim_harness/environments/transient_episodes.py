"""The settings and episodes that the environments of a transient world share."""

from __future__ import annotations  # older releases of Gymnasium cannot subscript their spaces

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from gymnasium import Env, ObservationWrapper
from gymnasium.spaces import Box
from numpy.typing import NDArray
from pydantic import Field

from edge_agent.core.arrays import Floats
from edge_agent.errors import BadInputError
from sim_harness.environments.settings import EnvSettings
from sim_harness.environments.transient import TransientWorld

Observation = NDArray[np.float32]
Info = dict[str, Any]
Action = TypeVar("Action")

Count = Annotated[int, Field(ge=1, le=1_000_000)]
Rate = Annotated[float, Field(ge=1e-3, le=1e6)]
Skew = Annotated[float, Field(ge=0, le=100)]


class TransientSettings(EnvSettings):
    """The keys of `make_env` that both papers have."""

    world_seed: Annotated[int, Field(ge=0)] = 0
    reads: Annotated[int, Field(ge=1, le=10_000_000)] = 50_000


class TransientEnv(Env[Observation, Action]):
    """The base of the environments of a transient world.

    A step is one read. An episode is a random stretch of the demand, or all of it.
    """

    def __init__(self, world: TransientWorld, episode_steps: int | None) -> None:
        self.world = world
        self.episode_steps = min(episode_steps or len(world.demand), len(world.demand))
        self._end = 0

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        first = int(self.np_random.integers(len(self.world.demand) - self.episode_steps + 1))
        self.world.restart(first)
        self._end, self._began_at = first + self.episode_steps, self.world.now
        self._begin()
        return self._observe(), {}

    def step(self, action: Action) -> tuple[Observation, float, bool, bool, Info]:
        if self.world.position >= self._end:
            raise BadInputError("no episode is running; call reset first")
        if not self.action_space.contains(action):
            raise BadInputError(f"an action is one of {self.action_space}, not {action!r}")
        reward, info = self._serve(action)
        return self._observe(), reward, False, self.world.position == self._end, info

    @property
    def elapsed(self) -> float:
        """The time since the episode's first read."""
        return self.world.now - self._began_at

    @abstractmethod
    def _begin(self) -> None:
        """Forget the last episode."""

    @abstractmethod
    def _serve(self, action: Action) -> tuple[float, Info]:
        """Answer the present read, act, and go on to the next. Gives the reward and the info."""

    @abstractmethod
    def _observe(self) -> Observation:
        """The paper's state."""


class LogScaled(ObservationWrapper[Observation, Action, Observation]):
    """A wrapper that shows `log(1 + x)` for each `x`, as large numbers swamp a network."""

    def __init__(self, env: TransientEnv[Action]) -> None:
        super().__init__(env)
        assert isinstance(env.observation_space, Box)
        self.observation_space = Box(0, np.log1p(env.observation_space.high), dtype=np.float32)
        self._inner = env

    def observation(self, observation: Observation) -> Observation:
        return np.log1p(observation)

    def play(self, act: Callable[[Observation], Action]) -> Floats:
        """The age shares of one episode, in which `act` gives each action."""
        seen, _ = self.reset()
        for _ in range(self._inner.episode_steps):
            seen = self.step(act(seen))[0]
        return np.array(self._inner.world.age_shares)
