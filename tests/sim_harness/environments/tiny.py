"""Sensing worlds small enough to work out by hand."""

from math import inf

import numpy as np

from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import CostSpec, FleetSpec, SensorSpec
from sim_harness.workload import Requests, Workload


def tiny_workload(reads, energy_j, age_cap=50):
    """One node, with `reads[epoch][sensor]`."""
    sensors = [SensorSpec(name=f"s{at}", energy_j=joules) for at, joules in enumerate(energy_j)]
    fleet = Fleet(FleetSpec(sensor=sensors, lifetime_seconds=inf, cost=CostSpec(age_cap=age_cap)))
    reads = np.array(reads)
    epoch, sensor = np.nonzero(reads)
    requests = Requests(epoch, epoch.astype(float), 0 * epoch, sensor, reads[epoch, sensor])
    return Workload(fleet, requests, len(reads))
