"""Small fleets, and a planner driven by hand."""

import numpy as np

from edge_agent.core.refresh.demand import EpochReads
from edge_agent.core.refresh.planner import Planner
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec


def lone_node(*sensors, slots=1, **top):
    """The items of one node whose sensors have these keys."""
    spec = FleetSpec(
        node=[{"name": "barn", "refreshes_per_epoch": slots}],
        sensor=[{"name": f"s{number}", **keys} for number, keys in enumerate(sensors)],
        **top,
    )
    return Fleet(spec).items


def own_reads(counts):
    counts = np.array(counts, float)
    return EpochReads(counts, np.zeros_like(counts), np.full_like(counts, counts.sum()))


def refreshes(items, policy, demand, dead=(), start=0.0):
    """The rows refreshed at the end of each epoch. Every age is 1 in the first."""
    planner = Planner(items, start, smoothing=policy.smoothing, patterns=policy.reads_patterns)
    planner.record_sample(np.arange(len(items)), -1, start)
    orders = []
    for epoch, counts in enumerate(demand):
        now = start + (epoch + 1) * items.epoch_seconds
        view = planner.observe(epoch, now, own_reads(counts))
        rows = planner.order(epoch, now, policy.scores(view))
        fails = np.isin(rows, dead)
        planner.record_sample(rows[~fails], epoch, now)
        planner.record_failure(rows[fails], now)
        orders.append(rows.tolist())
    return orders
