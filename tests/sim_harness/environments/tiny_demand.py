"""Demand for transient samples, small enough to work out by hand."""

import numpy as np

from sim_harness.environments.transient import TransientDemand


def tiny_demand(sensors, lifetimes, *, times=None, delays=None, leaves=None):
    """One read a step at one leaf, unless `times` and each read's leaf are given."""
    leaf = np.array(leaves or [0] * len(sensors))
    return TransientDemand(
        np.array(lifetimes),
        np.array(delays or [0] * len(lifetimes), float),
        int(leaf.max()) + 1,
        np.array(times or range(len(sensors)), float),
        leaf,
        np.array(sensors),
    )
