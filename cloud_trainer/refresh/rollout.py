"""A rollout of the refresh actor: its noisy choices on some worlds, and what followed them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cloud_trainer.refresh.critic import steady_demand
from cloud_trainer.settings import SacSettings
from cloud_trainer.weights import Greedy, Weights, forward
from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.items import Items
from edge_agent.core.refresh.choice import ranking
from edge_agent.core.refresh.features import features, refresh_cost
from edge_agent.core.refresh.view import RefreshPolicy, View
from edge_agent.policy.loading import default_eviction_actor
from sim_harness.bounded_world import BoundedWorld
from sim_harness.workload import Workload
from sim_harness.world import World


class EpochChoice(NamedTuple):
    """The choice at the end of one epoch, one row an item."""

    epoch: int
    features: Floats
    renewed_features: Floats
    """As they would be just after a refresh."""
    age: Ints
    price: Floats
    refresh_cost: Floats
    steady: Floats
    index_applies: Floats
    index_ratio: Floats
    """The index rule's gain over the cost of a refresh."""
    down: Bools
    can_choose: Bools
    score: Floats
    threshold: Floats
    """The score that the item had to beat."""
    runner_up: Ints
    """The row of the item that has the slot otherwise, or -1."""
    refreshed: Bools


class Trajectory(NamedTuple):
    """The record of one rollout. The arrays are `[epochs, items]`, in units of cost."""

    choices: list[EpochChoice]
    age_cost: Floats
    """What one more epoch of age would have cost: the recorded future that the critic sees."""
    following: Floats
    """The discounted cost from each epoch's decision up to and including the next one."""


def roll_out(
    workloads: Sequence[Workload],
    actor: Weights,
    temperature: float,
    settings: SacSettings,
    rng: np.random.Generator,
) -> Trajectory:
    """One run of the workloads, with logistic noise on the actor's scores."""
    world = _world(workloads, Greedy(actor))
    tally, size = world.tally, len(world.items)
    reads, ages, spent, endings = np.zeros((4, world.epochs, size), np.float32)
    choices, first = [], rng.integers(min(settings.stride, world.epochs))
    for view in world.views():
        epoch, rows, refresh_costs, down = (
            view.epoch,
            features(view),
            refresh_cost(view),
            world.down,
        )
        scores = forward(actor, rows)
        noisy = (scores + temperature * rng.logistic(size=size)) * view.has_credit
        # A budget or a credit raises the price beyond what is charged.
        surcharge = view.paced_price - world.items.price
        if is_kept := epoch % settings.stride == first:
            # A refresh changes all of these, so they are taken first.
            renewed, price = _renewed(view, rows, down), world.refresh_prices() + surcharge
            allowed, last = world.planner.limits(epoch, world.end_of(epoch))
            allowed &= world.refreshable(view.has_credit.astype(float)) > 0
        refreshed = np.zeros(size, bool)
        refreshed[world.refresh(epoch, noisy)] = True
        steady, index_applies = steady_demand(view, refresh_costs)
        reads[epoch], ages[epoch] = tally.reads, tally.age
        # An item's value knows nothing of the others, so it pays for the slots that it takes.
        spent[epoch] = tally.prices() + tally.fetches * surcharge + refreshed * view.slot_price
        endings[epoch] = steady * refresh_costs * (~refreshed | down)
        tally.reads[:] = tally.age[:] = tally.fetches[:] = tally.copies[:] = 0
        if is_kept:
            runners_up = _runners_up(world.items, noisy, refreshed, allowed, last)
            choice = allowed, scores, *runners_up, refreshed
            worth = price, refresh_costs, steady, index_applies, view.gain() / refresh_costs
            choices.append(EpochChoice(epoch, rows, renewed, view.age, *worth, down, *choice))

    read_weight = np.zeros(size, np.float32)
    for fleet in world.fleet_rows:
        read_weight[fleet] = world.epochs / max(reads[:, fleet].sum(), 1)
    discount = settings.discount
    following = discount * (ages * read_weight + spent)[1:] + (1 - discount) * endings[:-1]
    return Trajectory(choices, reads * read_weight, following)


def _world(workloads: Sequence[Workload], policy: RefreshPolicy) -> World | BoundedWorld:
    if not has_bounded_refreshes(workloads[0]):
        return World(workloads, policy)
    (workload,) = workloads
    return BoundedWorld(workload, policy, default_eviction_actor())


def has_bounded_refreshes(workload: Workload) -> bool:
    """Whether capacities bear on its refreshes. Such a workload has a rollout to itself."""
    return workload.fleet.is_bounded and bool(workload.fleet.items.slots.any())


def _renewed(view: View, rows: Floats, down: Bools) -> Floats:
    """Each item's features just after a refresh, which changes nothing where it fails."""
    new = features(
        replace(view, age=np.zeros_like(view.age), seconds_left=view.items.lifetime_seconds)
    )
    new[down] = rows[down]
    return new


def _runners_up(
    items: Items, scores: Floats, refreshed: Bools, allowed: Bools, last: Bools
) -> tuple[Floats, Ints]:
    """For each item: the score that wins it a slot, and the item that it would win it from."""
    rows, places = ranking(items, scores, allowed, last)
    weakest_in, strongest_out = np.full((2, len(items.node_rows)), -1)
    for found, place in ((weakest_in, items.slots[rows] - 1), (strongest_out, items.slots[rows])):
        found[items.group[rows[places == place]]] = rows[places == place]
    runner_up = np.where(refreshed, strongest_out[items.group], weakest_in[items.group])
    return np.where(runner_up < 0, 0, scores[runner_up]), runner_up
