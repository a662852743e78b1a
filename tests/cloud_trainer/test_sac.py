from math import inf

import numpy as np
import pytest
import torch

from cloud_trainer.export import export, weights_of
from cloud_trainer.refresh.rollout import roll_out
from cloud_trainer.refresh.sac import SoftActorCritic
from cloud_trainer.settings import SacSettings
from cloud_trainer.weights import Greedy
from edge_agent.core.refresh.features import FEATURE_VERSION, features, is_in_demand
from edge_agent.policy.card import Card
from edge_agent.policy.loading import default_actor
from edge_agent.policy.rules import Index
from edge_agent.policy.vetting import vet
from sim_harness.replay import replay
from sim_harness.scenarios import generate
from tests.worlds import workload

STEPS = 8
CARD = Card(decision="refresh", feature_version=FEATURE_VERSION)


def tiny(every, price):
    reads = [(time, 0, 1) for time in range(0, 400, every)]
    return workload(reads, 400, [{"energy_j": price}], lifetime_seconds=inf)


@pytest.mark.parametrize(("price", "optimum"), [(2, 2.5), (8, 4.5)])
def test_default_finds_the_best_interval_for_a_read_in_every_epoch(price, optimum):
    """A refresh every k epochs costs (k + 1) / 2 + price / k."""
    cost = replay(tiny(every=1, price=price), default_actor()).figures.cost
    assert cost == pytest.approx(optimum, rel=0.005)


def test_the_learner_finds_the_optimum_of_a_tiny_world():
    """It is one refresh just before each read. Not so at a low price: see docs/training.md."""
    world, optimum = tiny(every=5, price=20), 5.0
    torch.set_num_threads(1)
    learner, rng = SoftActorCritic(0), np.random.default_rng(0)

    def cost():
        return replay(world, Greedy(learner.actor.weights())).figures.cost

    assert cost() > 1.25 * optimum
    assert replay(world, Index()).figures.cost > 1.25 * optimum
    for step in range(STEPS):
        examples = learner.explorer(step / STEPS).examples([world] * 24, rng)
        assert learner.update([examples], step, step / STEPS, rng).keys() == {"actor", "critic"}
    # The slack is for the first few reads, before the timer is found.
    assert cost() == pytest.approx(optimum, rel=0.03)


def test_torch_and_onnxruntime_decide_alike():
    actor = SoftActorCritic(0).actor
    actor.load(weights_of(default_actor().model))

    class InTorch(Greedy):
        def scores(self, view):
            return actor(torch.from_numpy(features(view))).detach().numpy() * is_in_demand(view)

    world, weights = generate("mixed:epochs=500,lifetime=40", 4), actor.weights()
    exported = replay(world, vet(export(weights, CARD)), record=True)
    assert exported == replay(world, InTorch(weights), record=True)
    assert exported == replay(world, Greedy(weights), record=True)
    assert exported != replay(world, Index(), record=True)


def test_a_rollout_in_a_bounded_fleet_pays_only_for_the_copies_that_are_held():
    world = generate("zipf:epochs=60,nodes=4,sensors=3,capacity=3,traffic_weight=20", 1)
    actor = weights_of(default_actor().model)
    rollout = roll_out([world], actor, 0, SacSettings(), np.random.default_rng(0))
    prices = np.array([choice.price for choice in rollout.choices])
    energy_price = world.fleet.prices.of_fetch(world.fleet.items.energy_j, 0.0)
    assert (prices >= energy_price - 1e-9).all()
    assert (prices <= world.fleet.items.price + 1e-9).all()
    assert energy_price.mean() < prices.mean() < 0.6 * world.fleet.items.price.mean()
