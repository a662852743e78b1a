"""The baselines of a transient world: rules, and bounds that no policy can pass."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.eviction.replacement import ReplacementPolicy
from edge_agent.policy.evictors import ReplacementRule
from edge_agent.policy.loading import DEFAULT, default_eviction_actor
from sim_harness.environments.transient import TransientDemand, TransientWorld


def replacement_policy(name: str) -> ReplacementPolicy:
    """One of freshedge's rules, or its shipped policy."""
    return default_eviction_actor() if name == DEFAULT else ReplacementRule(name)


def ceiling(demand: TransientDemand) -> Floats:
    """The age shares in caches without limit. No policy hits more often.

    A sensor's fetches must cover its reads with spans of one length, and starting each span at
    the first read not yet covered takes the fewest.
    """
    return TransientWorld(demand, inf, inf).play()


def most_alive(demand: TransientDemand, age_shares: Floats) -> int:
    """The most samples that could serve at one time, of those that this run fetched."""
    fetched = np.isnan(age_shares)
    taken_at = demand.time[fetched]
    expiries = np.sort(taken_at + (demand.lifetimes - demand.delays)[demand.sensor[fetched]])
    return int((np.arange(1, len(taken_at) + 1) - np.searchsorted(expiries, taken_at)).max())


def least_cost(demand: TransientDemand, weight: float) -> float:
    """The mean cost of a read at a node that knows them all and has no limit.

    It may also fetch on any read, so no policy costs less.
    """
    total = 0.0
    for sensor in np.unique(demand.sensor).tolist():
        lifetime, times = demand.lifetimes[sensor], demand.time[demand.sensor == sensor]
        oldest = np.searchsorted(times + (lifetime - demand.delays[sensor]), times)
        # The least cost so far, by the read on which the last fetch was made.
        by_last_fetch, best = np.zeros(len(times)), 0.0
        for read in range(len(times)):
            usable = slice(oldest[read], read)
            by_last_fetch[usable] += weight * (times[read] - times[usable]) / lifetime
            by_last_fetch[read] = best + 1 - weight
            best = float(by_last_fetch[oldest[read] : read + 1].min())
        total += best
    return total / len(demand)


def hit_ratio(age_shares: Floats) -> float:
    """The share of these reads that a cache answered, or NaN if there are none."""
    return float(1 - np.isnan(age_shares).mean()) if len(age_shares) else nan


def hit_ratios(
    age_shares: Floats, values: Ints, upper_ends: Sequence[int]
) -> list[tuple[int, float]]:
    """The hit ratio in each band of a value that every read has, by the band's upper end."""
    bands = np.searchsorted(upper_ends, values)
    return [(end, hit_ratio(age_shares[bands == band])) for band, end in enumerate(upper_ends)]
