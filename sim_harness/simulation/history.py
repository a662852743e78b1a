"""A history of values, played through real daemons in lockstep."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import uvloop

from edge_agent.core.tolerance.promise import Promise
from edge_agent.fleet.fleet import Fleet
from edge_agent.v1.simulation_pb2 import ACTION_REFRESH, StepRequest
from sim_harness.histories.epochs import EpochValues
from sim_harness.progress import Progress, silent
from sim_harness.simulation.cluster import Cluster, running_fleet, together
from sim_harness.simulation.lockstep import Stepper
from sim_harness.simulation.sensors import SyntheticSensors
from sim_harness.tolerance.scoring import Refreshes

_CHEAPEST_REFRESH_RULE = "index"
"""Nodes have no refresh slots here, but still score their items."""
_log = logging.getLogger(__name__)


def simulate_history(
    fleet: Fleet, values: EpochValues, policies: Sequence[str], progress: Progress = silent
) -> tuple[Refreshes, dict[int, Promise]]:
    """The daemons' fetches, and their promises by sensor. `policies` are as after `--policy`."""

    async def play() -> tuple[Refreshes, dict[int, Promise]]:
        progress("starting the daemons", 0)
        sensors, specs = _HistorySensors(fleet, values), [*policies, _CHEAPEST_REFRESH_RULE]
        async with running_fleet(fleet, sensors, specs) as cluster:
            refreshes = await _HistoryLockstep(cluster, values).run(progress)
            return refreshes, await _promises(cluster)

    return uvloop.run(play())


class _HistorySensors(SyntheticSensors):
    """Each item answers with those of its sensors that have a value, and fails if none has."""

    plays_history = True

    def __init__(self, fleet: Fleet, values: EpochValues) -> None:
        super().__init__()
        self._fleet, self._values = fleet, values

    def reply(self, item: int) -> dict[str, object] | None:
        views = {n: self._values.value(n, self.epoch) for n in self._fleet.item_sensors[item]}
        return {str(n): value for n, value in views.items() if value is not None} or None


class _HistoryLockstep(Stepper):
    """The driver of a fleet that nobody reads. It skips the epochs in which nothing happens."""

    def __init__(self, cluster: Cluster, values: EpochValues) -> None:
        super().__init__(cluster)
        self._values, fleet = values, cluster.fleet
        self._first: dict[int, list[int]] = defaultdict(list)
        """By epoch, the items whose first value it has."""
        for item in np.flatnonzero(np.isfinite(fleet.items.max_interval_seconds)).tolist():
            self._first[min(map(values.first_epoch, fleet.item_sensors[item]))].append(item)
        self._next_order = [values.epochs for _ in cluster.nodes]

    async def run(self, progress: Progress) -> Refreshes:
        cluster, fleet, epochs = self._cluster, self._cluster.fleet, self._values.epochs
        await cluster.start(history_start_seconds=self._values.start_seconds)
        ordered: list[tuple[int, int]] = []
        while (epoch := min([min(self._next_order) + 1, *self._first])) < epochs:
            progress("simulating", epoch / epochs)
            await self._begin(epoch)
            ordered += (
                (event.epoch, fleet.sensor_item[fleet.sensor_number[event.sensor]])
                for _, event in cluster.take_events()
                if event.action == ACTION_REFRESH
            )
        return Refreshes(*np.array(ordered, np.int64).reshape(-1, 2).T)

    async def _begin(self, epoch: int) -> None:
        """End the epoch before this one, and take the samples of this one."""
        fleet, first = self._cluster.fleet, self._first.pop(epoch, [])
        self._cluster.sensors.epoch = epoch

        async def step(node: int) -> None:
            response = await self._step(
                node,
                end_epoch=epoch > 0,
                skip_to_epoch=epoch - 1,
                first_samples=[
                    fleet.item_specs[item].name for item in first if fleet.items.node[item] == node
                ],
                look_ahead_to_epoch=self._values.epochs,
            )
            self._next_order[node] = response.next_order_epoch

        await self._sweep(step)


async def _promises(cluster: Cluster) -> dict[int, Promise]:
    promises: dict[int, Promise] = {}

    async def ask(node: int) -> None:
        response = await cluster.step(node, StepRequest(report_promises=True))
        for name, promise in response.promises.items():
            promises[cluster.fleet.sensor_number[name]] = Promise(promise)
        if cause := (await cluster.status(node)).fallback:
            _log.warning(
                "the policy of node %r gave way: %s", cluster.fleet.tree.names[node], cause
            )

    await together(map(ask, cluster.nodes))
    return promises
