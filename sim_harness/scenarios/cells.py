"""Overlapping cells: small caches in a ring, near each other and far from the sensors."""

import numpy as np
from numpy.random import Generator

from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import CostSpec, FleetSpec, NodeSpec, SensorSpec
from sim_harness.scenarios import draws
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings
from sim_harness.scenarios.world import ROOT

NEIGHBOUR_DELAY_SECONDS = 0.005
PARENT_DELAY_SECONDS = 0.05
SENSOR_DELAY_SECONDS = 0.2
_SKEW = 0.9
_SHIFT_EPOCHS = 2_000


def cells_fleet(settings: Settings, _rng: Generator) -> Fleet:
    """Each cell overlaps the one on either side. All the sensors are the root's."""
    draws.affordable(settings.all_sensors * 50)
    names = [f"n{leaf}" for leaf in range(settings.nodes)]
    leaves = [
        NodeSpec(
            name=name,
            parent=ROOT,
            capacity=settings.capacity,
            neighbours=sorted({names[leaf - 1], names[(leaf + 1) % len(names)]} - {name}),
            delay_seconds=PARENT_DELAY_SECONDS,
            neighbour_delay_seconds=NEIGHBOUR_DELAY_SECONDS,
        )
        for leaf, name in enumerate(names)
    ]
    sensors = [
        SensorSpec(
            name=f"s{number}",
            node=ROOT,
            delay_seconds=SENSOR_DELAY_SECONDS,
            min_interval_seconds=settings.min_interval,
        )
        for number in range(settings.all_sensors)
    ]
    cost = settings.model_dump(include=set(CostSpec.model_fields))
    return Fleet(
        FleetSpec(
            share_demand=settings.share_demand,
            lifetime_seconds=settings.lifetime,
            cost=CostSpec(**cost, delay_weight=1_000),
            node=[NodeSpec(name=ROOT, refreshes_per_epoch=settings.slots), *leaves],
            sensor=sensors,
        )
    )


def cells(settings: Settings, rng: Generator) -> DrawnReads:
    """One read an epoch in each cell. All cells share a Zipf popularity that shifts in part."""
    sensors = settings.all_sensors
    epoch = draws.arrivals(settings.load * settings.nodes, settings.epochs, rng)
    phases = settings.epochs // _SHIFT_EPOCHS + 1
    draws.affordable(phases * sensors)
    orders = [rng.permutation(sensors)]
    while len(orders) < phases:
        order, moved = orders[-1].copy(), rng.random(sensors) < 0.3
        order[moved] = rng.permutation(order[moved])
        orders.append(order)
    rank = draws.zipf_ranks(sensors, _SKEW, len(epoch), rng)
    leaf = rng.integers(settings.nodes, size=len(epoch))
    return DrawnReads(epoch, leaf, np.array(orders)[epoch // _SHIFT_EPOCHS, rank])
