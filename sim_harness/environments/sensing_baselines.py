"""The baselines of the sensing world, all measured by the papers' cost."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from edge_agent.core.arrays import Ints
from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.policy.loading import load_policy
from sim_harness.bound import lower_bound
from sim_harness.environments.sensing import Costs, SensingWorld
from sim_harness.workload import Requests, Workload
from sim_harness.world import World


def policy_costs(workload: Workload, policy: RefreshPolicy) -> Costs:
    """A policy of freshedge decides in the core, as in a daemon, and the papers' world charges."""
    core = World([workload], policy)
    views = core.views()

    def act(world: SensingWorld) -> Ints:
        view = next(views)
        rows = core.refresh(view.epoch, policy.scores(view))
        actions = np.zeros(world.nodes, np.int64)
        actions[core.items.group[rows]] = core.items.rank[rows] + 1
        return actions

    return SensingWorld(workload).play(act)


def least_cost(workload: Workload) -> float:
    """No policy's cost is below this, even with every future read known."""
    world = SensingWorld(workload)
    # With each epoch's reads scaled to a sum of 1, freshedge's cost is the papers'.
    epoch, item = np.nonzero(world.shares)
    shares = cast("Ints", world.shares[epoch, item])
    sensor = np.array([sensors[0] for sensors in workload.fleet.item_sensors])[item]
    scaled = Requests(epoch, epoch.astype(float), workload.fleet.items.node[item], sensor, shares)
    # The bound spreads the reads' weight over all epochs; in the papers a quiet one has none.
    busy_share = world.shares.sum() / workload.epochs
    total = lower_bound(replace(workload, requests=scaled)) * workload.epochs * busy_share
    # The first epoch, with every age at 1, comes before any step.
    return max(float(total - world.shares[0].sum()), 0) / world.steps


def random_costs(workload: Workload, seed: int, may_idle: bool) -> Costs:
    """Each node draws its action evenly."""
    rng, least = np.random.default_rng(seed), 0 if may_idle else 1
    return SensingWorld(workload).play(
        lambda world: rng.integers(least, world.actions, world.nodes)
    )


BASELINES: dict[str, Callable[[Workload], dict[str, float]]] = {
    "index": lambda workload: policy_costs(workload, load_policy("index"))._asdict(),
    "default": lambda workload: policy_costs(workload, load_policy("default"))._asdict(),
    "bound": lambda workload: {"cost": least_cost(workload)},
}
"""The figures of the methods that every comparison shows."""
