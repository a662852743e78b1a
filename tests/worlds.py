"""Small hand-written workloads."""

import numpy as np

from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from sim_harness.workload import Requests, Workload


def workload(reads, epochs, sensors=({},), down=None, **keys):
    """One node, and reads given as (time, sensor, count)."""
    named = [{"name": f"s{number}", **sensor} for number, sensor in enumerate(sensors)]
    fleet = Fleet(FleetSpec.model_validate({"sensor": named, **keys}))
    time, sensor, count = np.array(reads, float).reshape(-1, 3).T
    epoch = (time // fleet.spec.epoch_seconds).astype(int)
    requests = Requests(epoch, time, np.zeros_like(epoch), sensor.astype(int), count.astype(int))
    return Workload(fleet, requests, epochs, down)


class Constant(RefreshPolicy):
    """Gives every item the same score."""

    name = "constant"

    def __init__(self, score):
        self.score = score

    def scores(self, view):
        return np.full(len(view.items), self.score)
