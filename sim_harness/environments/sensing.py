"""The world of X. Wu et al.'s two papers: nodes that hold every sample, and refresh one an epoch.

Its fleet, prices and demand are a `Workload` of the harness. The cost is the papers': the age is
averaged within each epoch, and a refresh is charged with the epoch after it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.core.arrays import Ints
from edge_agent.errors import BadInputError
from sim_harness.scenarios import generate
from sim_harness.workload import Workload

Observation = NDArray[np.float32]

_KEYS = ("nodes", "sensors", "epochs", "energy_weight", "traffic_weight", "age_cap", "load")


def draw_workload(seed: int, **settings: Any) -> Workload:
    """A draw of the `zipf` scenario. The weights leave a seed's sensors and reads as they are."""
    if unknown := sorted(settings.keys() - _KEYS):
        raise BadInputError(f"unknown setting {unknown[0]!r}; there are {', '.join(_KEYS)}")
    return generate("zipf:" + ",".join(f"{key}={value}" for key, value in settings.items()), seed)


class Costs(NamedTuple):
    """One step's cost and its parts, or their means over a run."""

    cost: float
    age: float
    energy_j: float
    traffic_mb: float


class SensingWorld:
    """A workload in play. Its nodes are those that have sensors, and each has equally many.

    A node's action is 0 to stay idle, or `n` to refresh the n-th of its own sensors.
    """

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        items, requests = workload.fleet.items, workload.requests
        self.nodes, self.all_sensors = len(items.node_rows), len(items)
        self.actions = self.all_sensors // self.nodes + 1
        self.steps = workload.epochs - 1
        """The last epoch's reads only price the last step."""
        if self.steps < 1:
            raise BadInputError("a world needs at least 2 epochs")
        self.age_cap = int(items.age_cap[0])
        self.reads = np.zeros((workload.epochs, self.nodes, self.all_sensors), np.float32)
        node = np.searchsorted(np.unique(items.node), requests.node)
        item = workload.fleet.sensor_item[requests.sensor]
        np.add.at(self.reads, (requests.epoch, node, item), requests.count)
        self.most_reads = float(self.reads.max(initial=1))
        totals = self.reads.sum(axis=1, dtype=float)
        self.shares = totals / np.maximum(totals.sum(axis=1, keepdims=True), 1)
        """`[epochs, sensors]`: each sensor's share of its epoch's reads."""
        self._charges = np.stack([items.price, items.energy_j, items.traffic_mb], axis=1).tolist()
        self.restart()

    def restart(self, epoch: int = 0) -> None:
        """Go to the end of this epoch, with every age at 1."""
        self.epoch = epoch
        self.age = np.ones(self.all_sensors, np.float32)

    def observations(self, ahead: int = 0) -> Observation:
        """`[nodes, 2 * sensors]`: every age, then the node's reads, of a later epoch if `ahead`."""
        seen = np.empty((self.nodes, 2 * self.all_sensors), np.float32)
        seen[:, : self.all_sensors] = self.age
        seen[:, self.all_sensors :] = self.reads[min(self.epoch + ahead, self.steps)]
        return seen

    def step(self, actions: list[int] | Ints) -> Costs:
        """Take one action for each node, and serve the next epoch's reads."""
        if len(actions) != self.nodes or not all(0 <= one < self.actions for one in actions):
            wanted = f"one action from 0 to {self.actions - 1} for each of {self.nodes} nodes"
            raise BadInputError(f"a step takes {wanted}, not {list(map(int, actions))}")
        self.epoch += 1
        self.age += self.age < self.age_cap
        price = energy_j = traffic_mb = 0.0
        for node, action in enumerate(actions):
            if action:
                sensor = node * (self.actions - 1) + action - 1
                self.age[sensor] = 1
                its_price, joules, megabytes = self._charges[sensor]
                price += its_price
                energy_j += joules
                traffic_mb += megabytes
        age = float(self.shares[self.epoch] @ self.age)
        return Costs(age + price, age, energy_j, traffic_mb)

    def play(self, act: Callable[["SensingWorld"], list[int] | Ints]) -> Costs:
        """The mean costs of the whole workload, when `act` gives each step's actions."""
        self.restart()
        steps = [self.step(act(self)) for _ in range(self.steps)]
        return Costs(*np.mean(steps, axis=0).tolist())
