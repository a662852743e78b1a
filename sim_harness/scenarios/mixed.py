"""Several kinds of demand at once."""

from numpy.random import Generator

from sim_harness.scenarios import draws
from sim_harness.scenarios.bursts import bursts
from sim_harness.scenarios.dashboards import dashboards
from sim_harness.scenarios.draws import DrawnReads
from sim_harness.scenarios.settings import Settings
from sim_harness.scenarios.sparse import sparse
from sim_harness.scenarios.zipf import steady, zipf

_PARTS = ((zipf, 0.05), (steady, 0.25), (dashboards, 1.0), (bursts, 1.0), (sparse, 1.0))
"""Each with a load at which it does not drown the others."""


def mixed(settings: Settings, rng: Generator) -> DrawnReads:
    """Two to four of the other scenarios, each at a random strength."""
    chosen = rng.permutation(len(_PARTS))[: rng.integers(2, 5)]
    parts = []
    for number, strength in zip(chosen, draws.log_uniform(0.2, 1.5, len(chosen), rng), strict=True):
        demand, load = _PARTS[number]
        scaled = settings.model_copy(update={"load": settings.load * load * float(strength)})
        parts.append(demand(scaled, rng))
    return draws.joined(*parts)
