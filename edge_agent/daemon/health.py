"""How each sensor is doing, as far as this node can know."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from edge_agent.daemon.cache import Cache
from edge_agent.daemon.node import Node
from edge_agent.fleet.schema import SensorSpec
from edge_agent.statuses import HealthWord, SensorHealth

_PAGE_SENSORS = 500
_NO_VALUE = "the source's latest reply has no value for this sensor"


class SensorCounts(NamedTuple):
    """Of a node's own sensors. One may be both down and out of budget."""

    own: int
    down: int
    out_of_budget: int


def count_sensors(node: Node) -> SensorCounts:
    """Quick enough for every scrape: it visits only the sensors that fail or share a source."""
    fleet, items, errors = node.place.fleet, node.place.own_items.key, node.fetcher.errors
    views = np.bincount(fleet.sensor_item, minlength=len(fleet.items))
    affords = node.planner.gate.budgets.affords(slice(None), node.clock.now())
    without_value = sum(
        lacks_value(node.cache, item, sensor)
        for item in items[views[items] > 1].tolist()
        if item not in errors
        for sensor in fleet.item_sensors[item]
    )
    down = int(views[list(errors)].sum()) + without_value
    return SensorCounts(int(views[items].sum()), down, int(views[items[~affords]].sum()))


async def health_pages(node: Node) -> AsyncIterator[list[SensorHealth]]:
    """All sensors in the fleet file's order, in pages between which reads and epochs go on."""
    sensors = node.place.fleet.sensors
    for first in range(0, len(sensors), _PAGE_SENSORS):
        yield list(health_of(node, sensors[first : first + _PAGE_SENSORS]))
        await asyncio.sleep(0)


def health_of(node: Node, sensors: Sequence[SensorSpec]) -> Iterator[SensorHealth]:
    place, cache, gate, now = node.place, node.cache, node.planner.gate, node.clock.now()
    fleet, affords = place.fleet, gate.budgets.affords(slice(None), now)
    for name in (sensor.name for sensor in sensors):
        if (number := fleet.sensor_number.get(name)) is None:  # it left since the first page
            continue
        item, entry = place.item_of_sensor[number], cache.entries.get(number)
        age_seconds = round(max(now - entry.sample.taken_at, 0), 6) if entry else None
        if (row := place.row_of_item.get(item)) is None:
            owner = fleet.tree.names[fleet.items.node[item]]
            yield SensorHealth(name, owner, "remote", age_seconds)
            continue
        health: HealthWord = "ok" if node.planner.sampled_at[row] > -inf or entry else "never_heard"
        error = retry_in_seconds = None
        if item in node.fetcher.errors:
            health, error = "failing", node.fetcher.errors[item]
            # A sensor that only publishes is never asked, so nothing is held back.
            if (left := float(gate.closed_until[row]) - now) > 0 and fleet.items.can_be_asked[item]:
                health, retry_in_seconds = "backing_off", round(left, 3)
        elif lacks_value(cache, item, number):
            health, error = "failing", _NO_VALUE
        if not affords[row]:
            health, retry_in_seconds = "out_of_budget", None
        energy_j = float(gate.budgets.spent_j[row])
        yield SensorHealth(name, place.name, health, age_seconds, error, energy_j, retry_in_seconds)


def lacks_value(cache: Cache, item: int, sensor: int) -> bool:
    """Whether the item's latest sample has no value for this sensor."""
    entry = cache.entries.get(sensor)
    return cache.latest.get(item) is not (entry.sample if entry else None)
