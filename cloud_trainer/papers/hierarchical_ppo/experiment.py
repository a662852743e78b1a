"""The paper's section VI: which runs there are, and how one is made."""

from dataclasses import replace
from itertools import product

import numpy as np

from cloud_trainer.papers.hierarchical_ppo.ppo import STEPS_PER_UPDATE, Ppo
from cloud_trainer.papers.jobs import Job, JobOutcome, Point
from edge_agent.core.arrays import Floats, Ints
from sim_harness.environments.hierarchy_env import LEAVES, HierarchyEnv, HierarchySettings
from sim_harness.environments.transient import TransientDemand, TransientWorld
from sim_harness.environments.transient_baselines import (
    ceiling,
    hit_ratio,
    hit_ratios,
    replacement_policy,
)
from sim_harness.environments.transient_episodes import LogScaled, Observation

FRESHNESS_PPO, ONE_TIER = "ppo, freshness reward", ", one tier"
RULES = ("lru", "lfu", "least-fresh", "w-tinylfu", "default")

_RATES, _SKEWS = (0.5, 1, 1.5, 2), (0.7, 0.8, 0.9, 1, 1.1, 1.2)
_ONE_TIER_AT = (*((rate, 1) for rate in _RATES), (1, 0.7), (1, 1.2))
_REGIONAL_AT = ((0.5, 1), (2, 1))
_LIFETIME_BANDS, _RANK_BANDS = (4, 6, 8, 10, 12, 14), (1, 3, 10, 30, 100)
_COPIES = 16
_QUICK_STEPS = _COPIES * STEPS_PER_UPDATE
_CURVE_POINTS = 20
_FULL_STEPS = _CURVE_POINTS * 32 * _QUICK_STEPS
_TRAINING_READS, _EVALUATION_READS = 50_000, 10_000


def jobs(quick: bool) -> list[Job]:
    """A quick run keeps only the lowest and the highest rate, at skew 1."""
    seeds, steps = (range(2), _QUICK_STEPS) if quick else (range(3), _FULL_STEPS)
    one_tier = ["ppo" + ONE_TIER, "lfu" + ONE_TIER]
    runs: list[tuple[str, Point]] = []
    for rate, skew in _REGIONAL_AT if quick else product(_RATES, _SKEWS):
        methods = ["ppo", FRESHNESS_PPO, *RULES, "ceiling"]
        methods += one_tier * ((rate, skew) in _ONE_TIER_AT)
        runs += [(one, {"rate": rate, "skew": skew, "popularity": "same"}) for one in methods]
    for (rate, skew), method in product(_REGIONAL_AT, ["ppo", *RULES, "ceiling", *one_tier]):
        runs.append((method, {"rate": rate, "skew": skew, "popularity": "regional"}))
    return [Job(method, point, seed, steps) for seed in seeds for method, point in runs]


def run(job: Job) -> JobOutcome:
    """Every method starts with empty caches on the same reads, which follow those of training."""
    first, more = min(job.steps, _TRAINING_READS), min(job.steps, _EVALUATION_READS)
    settings = HierarchySettings.of(
        world_seed=job.seed,
        reads=first + more,
        rate=job.point["rate"],
        skew=job.point["skew"],
        regional=job.point["popularity"] == "regional",
        reward="freshness" if job.method == FRESHNESS_PPO else "hits",
    )
    if job.method.endswith(ONE_TIER):
        capacity = settings.capacity + settings.parent_capacity // LEAVES
        settings = settings.model_copy(update={"capacity": capacity, "parent_capacity": 0})
    demand = settings.world().demand
    training, evaluation = demand.take(slice(first)), demand.take(slice(first, None))
    if job.method.startswith("ppo"):
        return _learn(job, settings, training, evaluation)
    if job.method == "ceiling":
        return _outcome(evaluation, ceiling(evaluation))
    policy = replacement_policy(job.method.removesuffix(ONE_TIER))
    world = TransientWorld(evaluation, settings.capacity, settings.parent_capacity, policy)
    return _outcome(evaluation, world.play())


def _learn(
    job: Job, settings: HierarchySettings, training: TransientDemand, evaluation: TransientDemand
) -> JobOutcome:
    def env(demand: TransientDemand, episode_steps: int | None = None) -> LogScaled[Ints]:
        world = TransientWorld(demand, settings.capacity, settings.parent_capacity)
        return LogScaled(HierarchyEnv(world, episode_steps, settings.reward))

    learner = Ppo([env(training, settings.episode_steps) for _ in range(_COPIES)], job.seed)
    validation = env(evaluation.take(slice(len(evaluation) // 10)))
    stride, curve = max(job.steps // _CURVE_POINTS, _QUICK_STEPS), []
    for step in range(stride, job.steps + 1, stride):
        learner.learn(stride)
        curve.append((step, hit_ratio(validation.play(learner.greedy))))
    states: list[Observation] = []

    def act(state: Observation) -> Ints:
        states.append(state)
        return learner.greedy(state)

    outcome = _outcome(evaluation, env(evaluation).play(act))
    held_age = {"held_age": _held_age(np.expm1(states))}
    return replace(outcome, figures={**outcome.figures, **held_age}, curve=curve)


def _held_age(states: Floats) -> float:
    """Table I: the mean of equation 6 over all that is held, or 0 if nothing ever is."""
    sensors, age_shares, _ = states[:, :-2].reshape(-1, 3).T
    return float(age_shares.sum() / max(np.count_nonzero(sensors), 1))


def _outcome(demand: TransientDemand, age_shares: Floats) -> JobOutcome:
    series = {
        "lifetime": hit_ratios(age_shares, demand.lifetimes[demand.sensor], _LIFETIME_BANDS),
        "rank": hit_ratios(age_shares, demand.sensor + 1, _RANK_BANDS),
    }
    hits = hit_ratio(age_shares)
    return JobOutcome({"hit_ratio": hits, "fetches": 1 - hits}, series=series)
