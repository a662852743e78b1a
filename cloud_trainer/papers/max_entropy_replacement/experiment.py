"""The paper's section IV: which runs there are, and how one is made."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cloud_trainer.papers.jobs import Job, JobOutcome, Point
from cloud_trainer.papers.max_entropy_replacement.baselines import (
    DRL_CACHE,
    IOT_CACHE,
    WORKERS,
    Baseline,
)
from cloud_trainer.papers.max_entropy_replacement.td_meac import TdMeac
from edge_agent.core.arrays import Floats
from sim_harness.environments.transient import TransientDemand, TransientWorld
from sim_harness.environments.transient_baselines import (
    ceiling,
    hit_ratio,
    hit_ratios,
    least_cost,
    most_alive,
    replacement_policy,
)
from sim_harness.environments.transient_cache_env import (
    CacheSettings,
    TransientCacheEnv,
    cost,
    freshness,
)
from sim_harness.environments.transient_episodes import LogScaled, Observation

LEARNERS = ("td-meac", DRL_CACHE, IOT_CACHE)
RULES = ("least-fresh", "fifo", "w-tinylfu", "default")
USUAL = {"capacity": 100, "rate": 10, "weight": 0.6}
LEARNED = {"capacity": 10, "rate": 2, "weight": 1}
"""The learners run at the usual point, and with each one of these changes."""
LEAST_SKEW, SETTLED_AFTER = 0.9, 28_000

_SWEEPS = {"capacity": (5, 10, 25, 50), "rate": (2, 5, 20), "weight": (0, 0.3, 0.8, 1)}
_RATES_AT_LEAST_SKEW = (2, 5, 10, 15, 20, 30)
_LIFETIME_BANDS = (7, 9, 11, 13, 16, 20)
_FULL_STEPS, _QUICK_STEPS = 50_000, 300
_STEPS_PER_POINT = 2_500


def jobs(quick: bool) -> list[Job]:
    """The rules, which cost next to nothing, run at more points than the learners."""
    seeds, steps = (range(2), _QUICK_STEPS) if quick else (range(3), _FULL_STEPS)
    learned = [USUAL, *(USUAL | {key: value} for key, value in LEARNED.items())]
    swept = [USUAL | {key: value} for key, values in _SWEEPS.items() for value in values]
    runs: list[tuple[str, Point]] = [(method, point) for point in learned for method in LEARNERS]
    runs += [
        (method, point)
        for point in (learned if quick else [USUAL, *swept])
        for method in (*RULES, "ceiling", "bound")
    ]
    runs += [("ceiling", {"skew": LEAST_SKEW, "rate": rate}) for rate in _RATES_AT_LEAST_SKEW]
    return [Job(method, point, seed, steps) for seed in seeds for method, point in runs]


def run(job: Job) -> JobOutcome:
    """Every method starts with an empty cache on the same reads, which follow those of training."""
    settings = CacheSettings.of(world_seed=job.seed, reads=job.steps * 6 // 5, **job.point)
    demand, weight = settings.world().demand, settings.weight
    training, evaluation = demand.take(slice(job.steps)), demand.take(slice(job.steps, None))
    if job.method in LEARNERS:
        return _learn(job, settings, training, evaluation)
    if job.method == "bound":
        return JobOutcome({"cost": least_cost(evaluation, weight)})
    if job.method == "ceiling":
        unlimited = _outcome(evaluation, ceiling(evaluation), weight)
        alive = most_alive(demand, ceiling(demand))
        figures = {"hit_ratio": unlimited.figures["hit_ratio"], "most_alive": alive}
        return replace(unlimited, figures=figures)
    policy = replacement_policy(job.method)
    world = TransientWorld(evaluation, settings.capacity, policy=policy, weight=weight)
    return _outcome(evaluation, world.play(), weight)


def _learn(
    job: Job, settings: CacheSettings, training: TransientDemand, evaluation: TransientDemand
) -> JobOutcome:
    """The policy is evaluated as the paper runs it, drawing its actions, and also when greedy."""

    def env(demand: TransientDemand) -> LogScaled[np.int64]:
        world = TransientWorld(demand, settings.capacity, weight=settings.weight)
        return LogScaled(TransientCacheEnv(world))

    def mean_cost(demand: TransientDemand, act: Callable[[Observation], np.int64]) -> float:
        return float(cost(env(demand).play(act), settings.weight).mean())

    def drawing() -> Callable[[Observation], np.int64]:
        noise = partial(np.random.default_rng(job.seed).gumbel, size=settings.capacity + 1)
        return lambda state: np.argmax(learner.logits(state) + noise())

    stride = _STEPS_PER_POINT if job.steps > _STEPS_PER_POINT else job.steps // 3
    learner: TdMeac | Baseline
    if job.method == "td-meac":
        learner = TdMeac(env(training), job.seed)
    else:
        share = job.steps // WORKERS
        parts = [training.take(slice(at, at + share)) for at in range(0, job.steps, share)]
        learner = Baseline(job.method, [partial(env, part) for part in parts], job.seed, stride)
    validation = evaluation.take(slice(len(evaluation) // 5))
    curve = [(0, mean_cost(validation, drawing()))]
    for step in range(stride, job.steps + 1, stride):
        learner.learn(stride)
        curve.append((step, mean_cost(validation, drawing())))
    outcome = _outcome(evaluation, env(evaluation).play(drawing()), settings.weight)
    greedy_cost = mean_cost(evaluation, lambda state: np.argmax(learner.logits(state)))
    return replace(outcome, figures={**outcome.figures, "greedy_cost": greedy_cost}, curve=curve)


def _outcome(demand: TransientDemand, age_shares: Floats, weight: float) -> JobOutcome:
    lifetimes = demand.lifetimes[demand.sensor]
    figures = {
        "hit_ratio": hit_ratio(age_shares),
        "freshness": float(freshness(demand, age_shares).mean()),
        "cost": float(cost(age_shares, weight).mean()),
        "middle_hit_ratio": hit_ratio(age_shares[(lifetimes >= 10) & (lifetimes <= 16)]),
    }
    return JobOutcome(
        figures, series={"lifetime": hit_ratios(age_shares, lifetimes, _LIFETIME_BANDS)}
    )
