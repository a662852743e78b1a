"""Two leaves and a parent, whose one agent says which keep a sample, as in H. Wu et al.'s paper."""

from typing import Annotated, Any, Literal

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from pydantic import Field

from edge_agent.core.arrays import Ints
from edge_agent.core.eviction.replacement import ReplacementPolicy
from sim_harness.environments.transient import LEAST_FRESH, TransientWorld, draw_demand, spread
from sim_harness.environments.transient_episodes import (
    Count,
    Info,
    Observation,
    Rate,
    Skew,
    TransientEnv,
    TransientSettings,
)

Reward = Literal["hits", "freshness"]

LIFETIMES, LEAVES = (2, 14), 2
_PUNISHMENT = 1.0
"""The paper's C1."""
_HIT_WORTH = 40.0
"""The paper's C2."""


class HierarchySettings(TransientSettings):
    """The settings of the paper's section VI-A."""

    episode_steps: Count | None = 16
    sensors: Count = 100
    capacity: Count = 2
    parent_capacity: Annotated[int, Field(ge=0, le=1_000_000)] = 4
    rate: Rate = 1
    skew: Skew = 1
    regional: bool = False
    reward: Reward = "hits"

    def world(self, policy: ReplacementPolicy = LEAST_FRESH) -> TransientWorld:
        """The capacities leave a seed's sensors and reads as they are."""
        demand = draw_demand(
            self.world_seed,
            reads=self.reads,
            sensors=self.sensors,
            rate=self.rate,
            skews=[self.skew],
            lifetimes=LIFETIMES,
        )
        demand = spread(demand, LEAVES, self.world_seed, regional=self.regional)
        return TransientWorld(demand, self.capacity, self.parent_capacity, policy)


def hierarchy(**changes: Any) -> "HierarchyEnv":
    """The world of `hierarchical-ppo`."""
    settings = HierarchySettings.of(**changes)
    return HierarchyEnv(settings.world(), settings.episode_steps, settings.reward)


class HierarchyEnv(TransientEnv[Ints]):
    """The environment of section IV-B. An action is a 0 or 1 for the leaf and for any parent."""

    def __init__(
        self, world: TransientWorld, episode_steps: int | None = None, reward: Reward = "hits"
    ) -> None:
        super().__init__(world, episode_steps)
        self._reward, demand = reward, world.demand
        sensors = len(demand.lifetimes)
        high = [sensors, 1, self.episode_steps] * int(sum(world.capacities))
        high += [sensors, demand.lifetimes.max()]
        self.observation_space = Box(0, np.array(high, np.float32), dtype=np.float32)
        self.action_space = MultiDiscrete([2] * (len(world.stores) - demand.leaves + 1))

    def _begin(self) -> None:
        self._all_hits = 0
        self._hits: dict[tuple[int, int], int] = {}
        """By node and sensor, since that node took the sample in."""

    def _serve(self, action: Ints) -> tuple[float, Info]:
        world = self.world
        sample, holder, passed = world.look_up()
        if holder:
            self._all_hits += 1
            self._hits[holder.node, sample.item] += 1
        for store, keep in zip(passed, action, strict=False):
            if keep:
                store.offer(sample, world.now)
                self._hits[store.node, sample.item] = 0
        world.advance()
        unread = self._expire()
        if self._reward == "freshness":
            reward = 1 - world.age_shares[-1] if holder else 0.0
        else:
            for_hits = self._all_hits * _HIT_WORTH / (self.elapsed + 1)  # (9), (10)
            reward = for_hits - 2 * _PUNISHMENT * unread  # (8), (11)
        return reward, {"hit": holder is not None, "expired_unread": unread}

    def _expire(self) -> int:
        """Drop the samples that have expired, and count those that were never read."""
        expired = [
            (store, sensor)
            for store in self.world.stores
            for sensor, sample in store.held.items()
            if sample.expires_at < self.world.now
        ]
        for store, sensor in expired:
            store.discard(sensor)
        return sum(not self._hits[store.node, sensor] for store, sensor in expired)

    def _observe(self) -> Observation:
        """(5) to (7). The leaf that is asked comes first, and the parent last."""
        world = self.world
        seen: list[float] = []
        for store in sorted(world.stores, key=lambda store: store.node != world.leaf):
            for sensor, sample in store.held.items():
                age_share = (world.now - sample.taken_at) / world.lifetimes[sensor]
                seen += sensor + 1, age_share, self._hits[store.node, sensor]
            seen += [0, 0, 0] * (int(store.capacity.samples) - len(store.held))
        return np.array([*seen, world.sensor + 1, world.lifetimes[world.sensor]], np.float32)
