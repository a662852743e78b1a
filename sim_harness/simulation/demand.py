"""A scenario's readers, set on a fleet that the scenario did not make."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from sim_harness.scenarios import SCENARIOS, parse
from sim_harness.scenarios.world import as_requests
from sim_harness.workload import Workload

_OF_READERS = ("epochs", "load", "periods", "day")


def demand_on(fleet: Fleet, scenario: str, first_seed: int) -> Iterator[Workload]:
    """One draw after another, of reads at the fleet's leaves. A bad scenario fails at the first."""
    name, settings = parse(scenario)
    for key, default in SCENARIOS[name].defaults:
        if key not in _OF_READERS and getattr(settings, key) != default:
            cause = f"the fleet file settles {key}; give only {', '.join(_OF_READERS)}"
            raise BadInputError(f"scenario {name}: {cause}")
    if not fleet.sensors:
        raise BadInputError(f"{fleet.path}: has no sensors to read")
    leaves = np.flatnonzero(fleet.tree.is_leaf)
    # A scenario numbers its sensors leaf by leaf, and gives every leaf as many.
    by_owner = np.argsort(fleet.sensor_item, kind="stable")
    sizes = {"nodes": len(leaves), "sensors": math.ceil(len(by_owner) / len(leaves))}
    settings = settings.model_copy(update=sizes)
    for seed in count(first_seed):
        drawn = as_requests(SCENARIOS[name].demand(settings, np.random.default_rng(seed)), settings)
        requests = replace(
            drawn,
            time=drawn.time * fleet.spec.epoch_seconds,
            node=leaves[drawn.node - 1],
            sensor=by_owner[drawn.sensor % len(by_owner)],
        )
        yield Workload(fleet, requests, settings.epochs)
