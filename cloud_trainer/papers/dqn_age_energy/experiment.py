"""The paper's section V: which runs there are, and how one is made."""

from typing import Any

import numpy as np

from cloud_trainer.papers.dqn_age_energy.dqn import PaperDqn
from cloud_trainer.papers.jobs import Job, JobOutcome
from cloud_trainer.papers.sb3 import learn
from edge_agent.core.arrays import Ints
from sim_harness.environments.sensing import Costs, Observation, SensingWorld, draw_workload
from sim_harness.environments.sensing_baselines import BASELINES, random_costs
from sim_harness.environments.sensing_envs import OneNodeEnv
from sim_harness.workload import Workload

_WEIGHTS = (1, 20, 5, 0)
_FULL_STEPS, _QUICK_STEPS = 36_000, 300
_EVALUATION_STEPS, _VALIDATION_STEPS = 10_000, 500
_CURVE_POINTS = 20


def jobs(quick: bool) -> list[Job]:
    """The oracle, which is as slow as DQN, runs only where the paper gives a figure for it."""
    seeds, steps = (range(2), _QUICK_STEPS) if quick else (range(3), _FULL_STEPS)
    return [
        Job(method, {"energy_weight": weight}, seed, steps)
        for seed in seeds
        for weight in _WEIGHTS
        for method in ("dqn", "oracle", "most popular", "random", *BASELINES)
        if method != "oracle" or weight == 1
    ]


def run(job: Job) -> JobOutcome:
    """As in the paper, a method's figures are its means over the last epochs of the run."""
    workload = draw_workload(job.seed, nodes=1, sensors=20, epochs=job.steps + 1, **job.point)
    evaluation = _last(workload, _EVALUATION_STEPS)
    if job.method in BASELINES:
        return JobOutcome(BASELINES[job.method](evaluation))
    if job.method == "most popular":
        return JobOutcome(SensingWorld(evaluation).play(most_popular)._asdict())
    if job.method == "random":
        return JobOutcome(random_costs(evaluation, job.seed, may_idle=True)._asdict())
    return _learn(job, workload)


def most_popular(world: SensingWorld) -> Ints:
    """Equation 20: the sensor most read in this epoch."""
    actions: Ints = world.reads[world.epoch].argmax(axis=1) + 1
    return actions


class _RecordingEnv(OneNodeEnv):
    """An environment that keeps what each step of training cost."""

    def __init__(self, workload: Workload, foresight: bool) -> None:
        super().__init__(workload, foresight=foresight)
        self.costs: list[Costs] = []

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        answer = super().step(action)
        self.costs.append(Costs(**answer[-1]))
        return answer


def _learn(job: Job, workload: Workload) -> JobOutcome:
    """The paper evaluates DQN while it learns and explores. Its frozen network is measured too."""
    foresight = job.method == "oracle"
    training = _RecordingEnv(workload, foresight)
    validation, evaluation = (
        OneNodeEnv(_last(workload, steps), foresight=foresight)
        for steps in (min(_VALIDATION_STEPS, job.steps // 10), _EVALUATION_STEPS)
    )
    learner = PaperDqn(training, job.seed)
    frozen = learn(learner, job.steps, lambda: learner.costs(validation).cost, _CURVE_POINTS)
    costs = np.array(training.costs)
    steps = [step for step, _ in frozen]
    stretches = np.split(costs[:, 0], steps[:-1])
    figures = Costs(*costs[-_EVALUATION_STEPS:].mean(axis=0).tolist())._asdict()
    return JobOutcome(
        figures | {"frozen_cost": learner.costs(evaluation).cost},
        [(step, float(stretch.mean())) for step, stretch in zip(steps, stretches, strict=True)],
        {"frozen": frozen},
    )


def _last(workload: Workload, steps: int) -> Workload:
    return workload.between(max(workload.epochs - 1 - steps, 0), workload.epochs)
