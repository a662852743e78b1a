import numpy as np
import pytest
import torch

from cloud_trainer.papers.cooperative_caching.actor_critic import TILT, ActorCritic, StationActor
from cloud_trainer.papers.cooperative_caching.experiment import (
    LEARNER,
    LEARNERS,
    SHIFTING,
    USUAL,
    jobs,
    run,
)
from cloud_trainer.papers.cooperative_caching.paper import PAPER
from cloud_trainer.papers.jobs import Job
from cloud_trainer.papers.results import JobRecord, Results
from sim_harness.environments.stations_baselines import most_reduction
from sim_harness.environments.stations_env import stations

TINY = {"stations": 2, "users": 6, "groups": 3, "files": 9, "capacity": 1, "skew": 50}


def test_the_actors_find_the_optimum_of_a_tiny_world_and_untrained_ones_do_not():
    # Each user only asks for its favourite, and each station has room for one of them.
    env = stations(world_seed=1, episode_steps=2_000, **TINY)

    def reduction(learn):
        steps = ActorCritic(env, seed=0).play(0, learn=learn)[-300:]
        return np.mean([step.delay_reduction for step in steps])

    best, untrained, trained = most_reduction(env.world), reduction(False), reduction(True)
    assert untrained < 0.9 * best
    assert trained == pytest.approx(best, rel=0.02)


def test_an_actors_step_is_the_gradient_that_autograd_finds():
    rng = np.random.default_rng(0)
    actor, seen = StationActor(5, places=3, users=2, rng=rng), rng.random(5, np.float32)
    network, names = actor.network, ("first", "first_bias", "last", "last_bias")
    network.last += rng.normal(size=network.last.shape)
    first, first_bias, last, last_bias = weights = [
        torch.tensor(getattr(network, name), requires_grad=True) for name in names
    ]
    keep, tilt, places, users = (
        (torch.tensor(seen) @ first + first_bias).tanh() @ last + last_bias
    ).split([1, 1, 3, 2])
    places = places + tilt * torch.tensor([TILT, 0, -TILT])
    logits = torch.cat([keep, (places[:, None] + users).flatten()])
    logits.log_softmax(0)[actor.act(seen)].backward()
    network.climb(actor.score_slope(), 0.5)
    for name, weight in zip(names, weights, strict=True):
        wanted = (weight + 0.5 * weight.grad).detach().numpy()
        assert getattr(network, name) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("point", [USUAL, SHIFTING])
def test_an_outcome_depends_on_the_job_alone(point):
    first, again, other = (run(Job(LEARNER, point, seed, 40)) for seed in (0, 0, 1))
    assert first == again != other


def test_one_lost_point_of_a_sweep_decides_its_claim():
    def record(job):
        lost = job.method == "lfu" and job.point.get("skew") == 0.7
        saved = 0.75 if lost else 0.5 if job.method in LEARNERS else 0.25
        figures = {"delay_reduction": saved, "before_shifts": 0, "after_shifts": 0}
        return JobRecord(job, 0, figures, [], {})

    claims = PAPER.claims(Results(map(record, jobs(quick=False))))
    lost = [claim.text for claim in claims if claim.measured.mean < 0]
    assert lost == [
        "The actors save more delay than LFU at every skew",
        "Unranked, the actors save more than all three at every skew",
    ]
