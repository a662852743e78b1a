"""The paper's section VI: which runs there are, and how one is made."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cloud_trainer.papers.jobs import Job, JobOutcome, Point
from cloud_trainer.papers.multi_agent_sac import dqn
from cloud_trainer.papers.multi_agent_sac.ddpg import Ddpg
from cloud_trainer.papers.multi_agent_sac.learning import MultiAgentLearner, train
from cloud_trainer.papers.multi_agent_sac.madsac import Madsac
from cloud_trainer.papers.multi_agent_sac.serving import files_to_simulate
from cloud_trainer.papers.multi_agent_sac.states import central, local, own_sensors
from sim_harness.environments.sensing import SensingWorld, draw_workload
from sim_harness.environments.sensing_baselines import BASELINES, random_costs
from sim_harness.workload import Workload

CC, DC, SERVED, AGE_OPTIMAL = "madsac-cc", "madsac-dc", "madsac-dc, served", "age-optimal"
USUAL: dict[str, float] = {"nodes": 3, "sensors": 10, "energy_weight": 1, "traffic_weight": 1}

_LEARNERS: dict[str, Callable[[SensingWorld], MultiAgentLearner]] = {
    CC: partial(Madsac, sight=central),
    DC: partial(Madsac, sight=local),
    SERVED: partial(Madsac, sight=own_sensors),
    "madsac-cc, literal": partial(Madsac, sight=central, is_literal=True),
    "ac": Ddpg,
    "dqn": dqn.JointDqn,
    AGE_OPTIMAL: partial(Madsac, sight=central),
}
_RUNS: list[tuple[dict[str, float], tuple[str, ...]]] = [
    ({}, tuple(_LEARNERS)),
    ({"nodes": 9}, (CC, DC, "ac", "dqn")),
    ({"sensors": 20}, (CC, DC, "ac", "dqn")),
    ({"nodes": 1}, (CC, "ac", "dqn")),
    ({"energy_weight": 10}, (CC,)),
    ({"traffic_weight": 10}, (CC,)),
]
"""How each point differs from the usual one, and its learners. At one node DC is CC."""
_FULL_STEPS, _QUICK_STEPS = 30_000, 120
_EVALUATION_STEPS = 10_000
_CURVE_POINTS = 20


def jobs(quick: bool) -> list[Job]:
    """DQN is left out where there are too many joint actions for it."""
    return [
        Job(method, point, seed, _QUICK_STEPS if quick else _FULL_STEPS)
        for seed in range(1 if quick else 3)
        for changes, learners in _RUNS
        for point in [USUAL | changes]
        for method in (*learners, "random", *BASELINES)
        if method != "dqn" or dqn.can_run(int(point["nodes"]), int(point["sensors"]))
    ]


def run(job: Job) -> JobOutcome:
    """Every method is evaluated on the epochs that follow those of training."""
    taught, evaluation = _worlds(job, job.point)
    if job.method in BASELINES:
        return JobOutcome(BASELINES[job.method](evaluation))
    if job.method == "random":
        return JobOutcome(random_costs(evaluation, job.seed, may_idle=False)._asdict())
    if job.method == AGE_OPTIMAL:
        taught, _ = _worlds(job, {**job.point, "energy_weight": 0, "traffic_weight": 0})
    return _learn(job, SensingWorld(taught), evaluation)


def _worlds(job: Job, point: Point) -> tuple[Workload, Workload]:
    epochs = job.steps + min(job.steps, _EVALUATION_STEPS) + 1
    workload = draw_workload(job.seed, epochs=epochs, **point)
    return workload.between(0, job.steps + 1), workload.between(job.steps, epochs)


def _learn(job: Job, world: SensingWorld, evaluation: Workload) -> JobOutcome:
    learner = _LEARNERS[job.method](world)
    stretches = np.array_split(train(learner, world, job.seed), _CURVE_POINTS)
    steps = np.cumsum([len(stretch) for stretch in stretches]).tolist()
    curve = [(step, float(stretch.mean())) for step, stretch in zip(steps, stretches, strict=True)]
    costs, files = learner.costs(SensingWorld(evaluation)), {}
    if job.method == SERVED:
        assert isinstance(learner, Madsac)
        files = files_to_simulate(learner.actors, job, evaluation, costs.cost)
    return JobOutcome(costs._asdict(), curve, files=files)
