"""One node whose agent names the slot for each new sample, as in Y. Zhang et al.'s paper."""

from typing import Annotated, Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from pydantic import Field

from edge_agent.core.arrays import Floats
from edge_agent.core.eviction.replacement import Offer, ReplacementPolicy
from sim_harness.environments.transient import (
    LEAST_FRESH,
    TransientDemand,
    TransientWorld,
    draw_demand,
)
from sim_harness.environments.transient_episodes import (
    Count,
    Info,
    Observation,
    Rate,
    Skew,
    TransientEnv,
    TransientSettings,
)

LIFETIMES, _DELAYS = (5, 20), (1, 3)
_SKEWS = (0.9, 1.1, 1.3, 1.5, 1.7)


class CacheSettings(TransientSettings):
    """The settings of the paper's section IV-A."""

    episode_steps: Count | None = 1_000
    sensors: Count = 200
    capacity: Count = 100
    rate: Rate = 10
    skew: Skew | None = None
    weight: Annotated[float, Field(ge=0, le=1)] = 0.6

    def world(self, policy: ReplacementPolicy = LEAST_FRESH) -> TransientWorld:
        """The capacity and the weight leave a seed's sensors and reads as they are."""
        demand = draw_demand(
            self.world_seed,
            reads=self.reads,
            sensors=self.sensors,
            rate=self.rate,
            skews=_SKEWS if self.skew is None else [self.skew],
            lifetimes=LIFETIMES,
            delays=_DELAYS,
        )
        return TransientWorld(demand, self.capacity, policy=policy, weight=self.weight)


def transient_cache(**changes: Any) -> "TransientCacheEnv":
    """The world of `max-entropy-replacement`."""
    settings = CacheSettings.of(**changes)
    return TransientCacheEnv(settings.world(), settings.episode_steps)


def cost(age_shares: Floats | float, weight: float) -> Floats:
    """Equations 2 and 3, where a hit is had for 0 and a fetch for 1."""
    return np.where(np.isnan(age_shares), 1 - weight, weight * age_shares)


def freshness(demand: TransientDemand, age_shares: Floats) -> Floats:
    """Equation 1, for the sample that each read got."""
    delay_shares: Floats = (demand.delays / demand.lifetimes)[demand.sensor]
    return 1 - np.nan_to_num(age_shares) - delay_shares


class TransientCacheEnv(TransientEnv[np.int64]):
    """The environment of section III-A. Action `n` puts a sample in slot n, and 0 in none."""

    def __init__(self, world: TransientWorld, episode_steps: int | None = None) -> None:
        super().__init__(world, episode_steps)
        self._capacity, demand = int(world.capacities[0]), world.demand
        high = np.tile(np.array([len(demand.lifetimes), 1], np.float32), self._capacity + 1)
        high[1] = demand.time[-1] + 1
        self.observation_space = Box(0, high, dtype=np.float32)
        self.action_space = Discrete(self._capacity + 1)

    def _begin(self) -> None:
        # Each slot's sensor counts from 1, so that 0 can stand for none.
        self._numbers = np.zeros(self._capacity, np.int64)
        self._expires_at, self._lifetimes = np.zeros(self._capacity), np.ones(self._capacity)

    def _serve(self, action: np.int64) -> tuple[float, Info]:
        world = self.world
        sample, holder, _ = world.look_up()
        if holder is None and action:
            self._put(sample, int(action) - 1)
        its_cost = float(cost(world.age_shares[-1], world.weight))
        world.advance()
        return 1 - its_cost, {"cost": its_cost, "hit": holder is not None}  # (4), (5)

    def _put(self, sample: Offer, slot: int) -> None:
        store = self.world.stores[0]
        store.discard(int(self._numbers[slot]) - 1)
        # An expired sample of the same sensor may linger in another slot.
        self._numbers[self._numbers == sample.item + 1] = 0
        store.offer(sample, self.world.now)
        self._numbers[slot], self._expires_at[slot] = sample.item + 1, sample.expires_at
        self._lifetimes[slot] = self.world.lifetimes[sample.item]

    def _observe(self) -> Observation:
        seen = np.empty(2 * self._capacity + 2, np.float32)
        left = self._expires_at - self.world.now
        seen[:2] = self.world.sensor + 1, self.elapsed
        seen[2::2] = self._numbers * (left >= 0)
        seen[3::2] = np.maximum(left, 0) / self._lifetimes  # (1)
        return seen
