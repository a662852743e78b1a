"""Readers that come on a timer."""

import numpy as np
from numpy.random import Generator

from edge_agent.core.arrays import Ints
from sim_harness.scenarios import draws
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings

_READERS_PER_LEAF = 4
_ROUND_PERIODS = (5, 10, 15, 20, 30, 60)
_STINT_EPOCHS = 1_000
_OWN_SENSOR_ODDS = 8
_MOST_PANELS = 4
_STRAYS_PER_LEAF = 0.3


def dashboards(settings: Settings, rng: Generator) -> DrawnReads:
    """Each reader reads a few sensors at a fixed period, and now and then starts over."""
    readers = max(draws.rounded(_READERS_PER_LEAF * settings.nodes * settings.load, rng), 1)
    reader, start, stop = draws.stints(readers, _STINT_EPOCHS, settings.epochs, rng)
    leaf, count = reader % settings.nodes, len(reader)
    if settings.periods == "round":
        period, late_share = rng.choice(_ROUND_PERIODS, count), np.full(count, 0.1)
    else:
        period = draws.log_uniform(3, 121, count, rng).astype(np.int64)
        late_share = rng.uniform(-0.1, 0.3, count).clip(0)
    first = start + rng.integers(period)
    stint = draws.owners(np.maximum(-((first - stop) // period), 0))
    epoch = first[stint] + draws.places(stint) * period[stint]
    epoch += rng.random(len(stint)) < late_share[stint]
    panels = _panels(settings, leaf, rng)
    shown = np.minimum(rng.integers(2, _MOST_PANELS + 1, count), panels.shape[1])
    visit = draws.owners(shown[stint])
    timed = DrawnReads(epoch[visit], leaf[stint[visit]], panels[stint[visit], draws.places(visit)])
    return draws.joined(timed, draws.background(settings, _STRAYS_PER_LEAF, 1.0, rng))


def _panels(settings: Settings, leaf: Ints, rng: Generator) -> Ints:
    """A row of different sensors for each reader, which favours those of its own leaf."""
    own, sensors = settings.sensors, settings.all_sensors
    panels = np.empty((len(leaf), min(_MOST_PANELS, sensors)), np.int64)
    for column in range(panels.shape[1]):
        rows = np.arange(len(leaf))
        while len(rows):
            ticket = rng.integers(sensors + (_OWN_SENSOR_ODDS - 1) * own, size=len(rows))
            drawn = np.where(ticket < sensors, ticket, leaf[rows] * own + ticket % own)
            panels[rows, column] = drawn
            rows = rows[(panels[rows, :column] == drawn[:, None]).any(axis=1)]
    return panels
