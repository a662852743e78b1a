"""The paper's section V: which runs there are, and how one is made."""

from typing import Any

import numpy as np

from cloud_trainer.papers.cooperative_caching.actor_critic import ActorCritic
from cloud_trainer.papers.jobs import Curve, Job, JobOutcome, Point
from edge_agent.core.arrays import Floats
from edge_agent.policy.evictors import ReplacementRule
from edge_agent.policy.loading import DEFAULT, default_eviction_actor
from sim_harness.environments.stations import StationSettings
from sim_harness.environments.stations_baselines import most_reduction, policy_delays
from sim_harness.environments.stations_env import StationsEnv
from sim_harness.environments.stations_radio import Delays

LEARNER, UNRANKED, UNTRAINED = "actor-critic", "actor-critic, unranked", "untrained"
LEARNERS = (LEARNER, UNRANKED)
COMPARED_RULES = ("lru", "lfu", "fifo")
USUAL: Point = {"skew": 1.3, "capacity": 40}
SHIFTING: Point = {"popularity": "shifting"}

_SKEWS, _CAPACITIES = (0.5, 0.7, 0.9, 1.1, 1.5), (10, 100, 200)
_LEARNER_STEPS = {LEARNER: 96_000, UNRANKED: 24_000}
_SHIFTING_STEPS, _RULE_STEPS, _QUICK_STEPS = 40_000, 6_000, 120
_PHASES, _CURVE_POINTS = 4, 40


def jobs(quick: bool) -> list[Job]:
    """With steady popularity, what levels off early plays fewer cycles."""
    skews, capacities = (_SKEWS[:1], _CAPACITIES[:1]) if quick else (_SKEWS, _CAPACITIES)
    points = [
        SHIFTING,
        USUAL,
        *({**USUAL, "skew": skew} for skew in skews),
        *({**USUAL, "capacity": capacity} for capacity in capacities),
    ]

    def length(method: str, point: Point) -> int:
        if quick:
            return _QUICK_STEPS
        if point == SHIFTING:
            return _SHIFTING_STEPS
        return _LEARNER_STEPS.get(method, _RULE_STEPS)

    return [
        Job(method, point, seed, length(method, point))
        for seed in range(2 if quick else 3)
        for point in points
        for method in (*LEARNERS, UNTRAINED, *COMPARED_RULES, "w-tinylfu", DEFAULT, "bound")
    ]


def run(job: Job) -> JobOutcome:
    """A seed's methods share the map, the preferences, the requests and the fading."""
    shifting = job.point == SHIFTING
    changes: dict[str, Any] = {"shift_steps": job.steps // _PHASES} if shifting else {**job.point}
    env = StationsEnv(
        StationSettings(
            world_seed=job.seed, episode_steps=job.steps, ranked=job.method != UNRANKED, **changes
        )
    )
    if job.method == "bound":
        phases = range(_PHASES if shifting else 1)
        bounds = [most_reduction(env.world, phase) for phase in phases]
        columns = {"delay_reduction": np.repeat(bounds, job.steps // len(phases))}
    else:
        columns = dict(zip(Delays._fields, np.array(_play(job, env)).T, strict=True))
    return _over_shifts(columns) if shifting else _at_the_end(job, columns)


def _play(job: Job, env: StationsEnv) -> list[Delays]:
    if job.method in (*LEARNERS, UNTRAINED):
        return ActorCritic(env, job.seed).play(job.seed, learn=job.method != UNTRAINED)
    policy = default_eviction_actor() if job.method == DEFAULT else ReplacementRule(job.method)
    return policy_delays(env.world, policy, job.seed)


def _at_the_end(job: Job, columns: dict[str, Floats]) -> JobOutcome:
    """The last quarter counts, so that a learner is not charged for its start."""
    figures = {name: float(values[-job.steps // 4 :].mean()) for name, values in columns.items()}
    learns = job.method in LEARNERS
    return JobOutcome(figures, _stretches(columns["delay_reduction"]) if learns else [])


def _over_shifts(columns: dict[str, Floats]) -> JobOutcome:
    """The paper fixes this run's length and counts all of it, so it has no curve to settle."""
    reductions = columns["delay_reduction"]
    first, later = np.split(reductions, [len(reductions) // _PHASES])
    figures = {name: float(values.mean()) for name, values in columns.items()}
    figures |= {"before_shifts": float(first.mean()), "after_shifts": float(later.mean())}
    lately = _stretches(reductions)
    so_far = [(step, float(reductions[:step].mean())) for step, _ in lately]
    return JobOutcome(figures, series={"lately": lately, "so far": so_far})


def _stretches(values: Floats) -> Curve:
    stretches = values.reshape(_CURVE_POINTS, -1)
    return [(n * len(stretch), float(stretch.mean())) for n, stretch in enumerate(stretches, 1)]
