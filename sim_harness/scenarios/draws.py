"""The random draws from which scenarios are put together."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.errors import BadInputError
from sim_harness.scenarios.settings import Settings

MOST_DRAWS = 50_000_000


class DrawnReads(NamedTuple):
    """Single reads in any order. Those outside the run's epochs are dropped later."""

    epoch: Ints
    leaf: Ints
    sensor: Ints

    def take(self, rows: Bools) -> "DrawnReads":
        """Only these reads."""
        return DrawnReads(self.epoch[rows], self.leaf[rows], self.sensor[rows])


def joined(*parts: DrawnReads) -> DrawnReads:
    """The reads of all the parts."""
    return DrawnReads(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def affordable(draws: float) -> int:
    """The size of an array about to be drawn, unless it would exhaust the memory."""
    if draws > MOST_DRAWS:
        raise BadInputError("too large to generate; lower epochs, load, nodes or sensors")
    return int(draws)


def owners(counts: Ints) -> Ints:
    """Each position of `counts`, as many times as its count."""
    affordable(counts.sum())
    return np.repeat(np.arange(len(counts)), counts)


def places(owner: Ints) -> Ints:
    """0, 1, 2 and so on within each run of a sorted array."""
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


def arrivals(per_epoch: float, epochs: int, rng: Generator) -> Ints:
    """The epochs of a Poisson process, in no order."""
    affordable(per_epoch * epochs)
    return rng.integers(epochs, size=rng.poisson(per_epoch * epochs))


def rounded(value: float, rng: Generator) -> int:
    """A whole number next to `value`, which equals it on average."""
    return affordable(value + rng.random())


def log_uniform(low: float, high: float, size: int, rng: Generator) -> Floats:
    """Numbers spread evenly over the orders of magnitude between two bounds."""
    return low * (high / low) ** rng.random(size)


def zipf_ranks(choices: int, skew: float, size: int, rng: Generator) -> Ints:
    """Ranks from 0, each as likely as `(rank + 1) ** -skew`."""
    cumulative = np.cumsum(np.arange(1.0, choices + 1) ** -skew)
    ranks: Ints = np.searchsorted(cumulative[:-1], rng.random(size) * cumulative[-1], side="right")
    return ranks


def shuffles(count: int, choices: int, rng: Generator) -> Ints:
    """`[count, choices]`: a random order in each row."""
    affordable(count * choices)
    orders: Ints = rng.permuted(np.tile(np.arange(choices), (count, 1)), axis=1)
    return orders


def stints(count: int, mean_epochs: float, epochs: int, rng: Generator) -> tuple[Ints, Ints, Ints]:
    """Cut `count` timelines at random. Gives each piece's timeline, start and stop, in order."""
    cuts = arrivals(1 / mean_epochs, count * epochs, rng)
    edges = np.union1d(cuts, np.arange(count + 1) * epochs)
    timeline, start = np.divmod(edges[:-1], epochs)
    return timeline, start, start + np.diff(edges)


def background(settings: Settings, per_leaf: float, skew: float, rng: Generator) -> DrawnReads:
    """Poisson reads at fixed Zipf rates, in an order of popularity that each leaf has alone."""
    epoch = arrivals(per_leaf * settings.load * settings.nodes, settings.epochs, rng)
    leaf = rng.integers(settings.nodes, size=len(epoch))
    rank = zipf_ranks(settings.all_sensors, skew, len(epoch), rng)
    return DrawnReads(epoch, leaf, shuffles(settings.nodes, settings.all_sensors, rng)[leaf, rank])
