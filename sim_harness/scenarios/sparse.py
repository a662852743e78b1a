"""Occasional visitors, as on a web site."""

import numpy as np
from numpy.random import Generator

from edge_agent.core.arrays import Ints
from sim_harness.scenarios import draws
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings

_VISITORS_PER_LEAF = 0.1
_PAGES_PER_VISITOR = 3
_MOST_SENSORS = 6


def sparse(settings: Settings, rng: Generator) -> DrawnReads:
    """A visitor opens a few pages, some epochs apart. A page is a group of related sensors."""
    sensors = settings.all_sensors
    start = _daily_arrivals(settings, rng)
    visitor = draws.owners(rng.geometric(1 / _PAGES_PER_VISITOR, len(start)))
    pauses = np.cumsum(rng.exponential(rng.uniform(1, 8), len(visitor)))
    first_view = np.searchsorted(visitor, visitor)
    opened = start[visitor] + (pauses - pauses[first_view]).astype(np.int64)

    # Page i leads with the i-th most popular sensor. Popular sensors also appear on many others.
    members = draws.zipf_ranks(sensors, 0.7, sensors * _MOST_SENSORS, rng).reshape(sensors, -1)
    members[:, 0] = np.arange(sensors)
    size = np.minimum(rng.geometric(0.4, sensors), _MOST_SENSORS)
    page = draws.zipf_ranks(sensors, rng.uniform(0.7, 1.3), len(visitor), rng)

    view = draws.owners(size[page])
    place = draws.places(view)
    delay = (place > 0) * rng.choice(3, len(view), p=(0.65, 0.25, 0.1))
    leaf = rng.integers(settings.nodes, size=len(start))[visitor[view]]
    return DrawnReads(
        opened[view] + delay, leaf, rng.permutation(sensors)[members[page[view], place]]
    )


def _daily_arrivals(settings: Settings, rng: Generator) -> Ints:
    swing, phase = rng.uniform(0.4, 0.95), rng.random()
    busiest = _VISITORS_PER_LEAF * settings.nodes * settings.load * (1 + swing)
    start = draws.arrivals(busiest, settings.epochs, rng)
    activity = 1 + swing * np.sin(2 * np.pi * (start / settings.day + phase))
    return start[rng.random(len(start)) * (1 + swing) < activity]
