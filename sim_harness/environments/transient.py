"""Caches of samples that expire: the world of Y. Zhang et al.'s paper and of H. Wu et al.'s.

Each node is a `Store` of the core. A sample is fetched only when a read misses everywhere, and,
unlike in a fleet, it is never pushed to a node that did not ask. Time is in the papers' steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import nan

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.eviction.replacement import Capacity, Offer, ReplacementPolicy
from edge_agent.core.eviction.store import Store
from edge_agent.policy.evictors import ReplacementRule
from sim_harness.scenarios.draws import shuffles, zipf_ranks

LEAST_FRESH = ReplacementRule("least-fresh")
_READS_PER_SKEW = 100
_LOWEST_MISS_PRICE = 1e-9


@dataclass(frozen=True, eq=False)
class TransientDemand:
    """Each sensor's lifetime and delay, and each read's time, leaf and sensor."""

    lifetimes: Ints
    delays: Floats
    """A sample serves until its age and its sensor's delay together pass its lifetime."""
    leaves: int
    time: Floats
    leaf: Ints
    sensor: Ints

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: slice) -> "TransientDemand":
        """Only these reads."""
        return replace(self, time=self.time[rows], leaf=self.leaf[rows], sensor=self.sensor[rows])


def draw_demand(
    seed: int,
    *,
    reads: int,
    sensors: int,
    rate: float,
    skews: Sequence[float],
    lifetimes: tuple[int, int],
    delays: tuple[float, float] = (0, 0),
) -> TransientDemand:
    """Poisson reads at one leaf, with sensor 0 the most popular. The skews take turns."""
    of_sensors, of_times, of_choices = np.random.default_rng(seed).spawn(3)
    turn = np.arange(reads) // _READS_PER_SKEW % len(skews)
    sensor = np.zeros(reads, np.int64)
    for number, skew in enumerate(skews):
        sensor[turn == number] = zipf_ranks(sensors, skew, int((turn == number).sum()), of_choices)
    return TransientDemand(
        of_sensors.integers(*lifetimes, size=sensors, endpoint=True),
        of_sensors.uniform(*delays, sensors),
        1,
        np.cumsum(of_times.exponential(1 / rate, reads)),
        np.zeros(reads, np.int64),
        sensor,
    )


def spread(demand: TransientDemand, leaves: int, seed: int, *, regional: bool) -> TransientDemand:
    """Deal the reads out to leaves. If `regional`, each but the first ranks the sensors anew."""
    rng = np.random.default_rng(seed)
    orders = shuffles(leaves, len(demand.lifetimes), rng)
    orders[0].sort()
    leaf = rng.integers(leaves, size=len(demand))
    sensor = orders[leaf, demand.sensor] if regional else demand.sensor
    return replace(demand, leaves=leaves, leaf=leaf, sensor=sensor)


class TransientWorld:
    """Leaves of equal capacity, under a parent if that has any.

    `weight` is that of lost freshness in a read's cost, and the rest is that of a fetch.
    """

    def __init__(
        self,
        demand: TransientDemand,
        capacity: float,
        parent_capacity: float = 0,
        policy: ReplacementPolicy = LEAST_FRESH,
        weight: float = 0,
    ) -> None:
        self.demand, self.weight, self._policy = demand, weight, policy
        self.capacities = [capacity] * demand.leaves + [parent_capacity] * (parent_capacity > 0)
        self._reads: list[tuple[float, int, int]] = list(
            zip(demand.time.tolist(), demand.leaf.tolist(), demand.sensor.tolist(), strict=True)
        )
        self.lifetimes: list[int] = demand.lifetimes.tolist()
        self._usable: list[float] = (demand.lifetimes - demand.delays).tolist()
        self.restart()

    def restart(self, position: int = 0) -> None:
        """Go to this read, with every cache empty."""
        self.stores = [
            Store(node, Capacity(capacity), self._policy)
            for node, capacity in enumerate(self.capacities)
        ]
        leaves = self.demand.leaves
        self._ways = [[leaf, *self.stores[leaves:]] for leaf in self.stores[:leaves]]
        self.age_shares: list[float] = []
        """For each read since then, its sample's age over its lifetime, or NaN if it missed."""
        self._go_to(position)

    def look_up(self) -> tuple[Offer, Store | None, list[Store]]:
        """The present read's sample, the node that had it, and the nodes that it comes through."""
        now, sensor, way = self.now, self.sensor, self._ways[self.leaf]
        lifetime = self.lifetimes[sensor]
        for hops, store in enumerate(way):
            if (held := store.read(sensor)) and now <= held.expires_at:
                self.age_shares.append((now - held.taken_at) / lifetime)
                return held, store, way[:hops]
        self.age_shares.append(nan)
        prices = max(1 - self.weight, _LOWEST_MISS_PRICE), self.weight / lifetime
        return Offer(sensor, 1, now, now + self._usable[sensor], *prices), None, way

    def advance(self) -> None:
        """Go to the next read. After the last one, time stands still."""
        self._go_to(self.position + 1)

    def play(self) -> Floats:
        """Serve every read, offering each sample to each node on its way. Gives `age_shares`."""
        self.restart()
        for _ in self._reads:
            sample, _, passed = self.look_up()
            for store in passed:
                store.offer(sample, self.now)
            self.advance()
        return np.array(self.age_shares)

    def _go_to(self, position: int) -> None:
        self.position = position
        self.now, self.leaf, self.sensor = self._reads[min(position, len(self._reads) - 1)]
