"""The parts that all scenarios share: the fleet on its radio links, and outages."""

import numpy as np
from numpy.random import Generator

from edge_agent.core.arrays import Bools
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import CostSpec, FleetSpec, NodeSpec, SensorSpec
from sim_harness.radio import transmit_energy_j
from sim_harness.scenarios import draws
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings
from sim_harness.workload import Requests

ROOT = "cloud"
# The memory of a sensor's settings, and of one epoch of its outages, counted in draws.
_SENSOR_DRAWS, _OUTAGE_DRAWS = 50, 1 / 32


def draw_fleet(settings: Settings, rng: Generator) -> Fleet:
    """A root and its leaves. Sensors lie evenly over a ring from 10 to 100 m around their leaf."""
    count = settings.all_sensors
    draws.affordable(count * _SENSOR_DRAWS)
    distance_m = np.sqrt(rng.uniform(10**2, 100**2, count))
    shadowing_db = rng.normal(0, 8, count).clip(-16, 16)
    size_mb = rng.uniform(50, 100, count)
    energy_j = transmit_energy_j(size_mb, distance_m, shadowing_db)
    leaves = [
        NodeSpec(
            name=f"n{leaf}",
            parent=ROOT,
            refreshes_per_epoch=settings.slots,
            capacity=settings.capacity,
        )
        for leaf in range(settings.nodes)
    ]
    sensors = [
        SensorSpec(
            name=f"s{number}",
            node=leaves[number // settings.sensors].name,
            energy_j=joules,
            size_mb=megabytes,
            min_interval_seconds=settings.min_interval,
        )
        for number, (joules, megabytes) in enumerate(
            zip(energy_j.tolist(), size_mb.tolist(), strict=True)
        )
    ]
    return Fleet(
        FleetSpec(
            share_demand=settings.share_demand,
            lifetime_seconds=settings.lifetime,
            cost=CostSpec(**settings.model_dump(include=set(CostSpec.model_fields))),
            node=[NodeSpec(name=ROOT), *leaves],
            sensor=sensors,
        )
    )


def draw_outages(settings: Settings, rng: Generator) -> Bools | None:
    """Half of the failing sensors drop out briefly and often, the others for long."""
    if not settings.failing:
        return None
    epochs, sensors = settings.epochs, settings.all_sensors
    draws.affordable(epochs * sensors * _OUTAGE_DRAWS)
    down = np.zeros((epochs, sensors), bool)
    failing = rng.permutation(sensors)[: max(round(settings.failing * sensors), 1)]
    for sensor in failing:
        if rng.random() < 0.5:
            starts = rng.integers(epochs, size=1 + rng.poisson(epochs / 60))
            lengths = rng.geometric(1 / rng.uniform(1, 10), len(starts))
        else:
            lengths = 1 + (rng.uniform(0.1, 1, 1) * epochs).astype(np.int64)
            starts = np.maximum(rng.integers(-lengths // 2, epochs), 0)
        outage = draws.owners(lengths)
        down[np.minimum(starts[outage] + draws.places(outage), epochs - 1), sensor] = True
    return down


def as_requests(reads: DrawnReads, settings: Settings) -> Requests:
    """Equal reads as one row, in order of epoch, node and sensor."""
    reads = reads.take(reads.epoch < settings.epochs)
    cell = (reads.epoch * settings.nodes + reads.leaf) * settings.all_sensors + reads.sensor
    cell, count = np.unique(cell, return_counts=True)
    visit, sensor = np.divmod(cell, settings.all_sensors)
    epoch, leaf = np.divmod(visit, settings.nodes)
    return Requests(epoch, epoch.astype(float), leaf + 1, sensor, count)
