"""The training loop: workers explore while the learner updates, and the best actor is kept."""

import time
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from cloud_trainer.curricula import Curriculum
from cloud_trainer.plan import Plan
from cloud_trainer.run import Run
from cloud_trainer.sac import SoftActorCritic
from cloud_trainer.samples import Samples
from cloud_trainer.tasks import explore, judge
from cloud_trainer.weights import Weights
from cloud_trainer.workers import worker_pool
from edge_agent.core.arrays import Floats
from edge_agent.errors import FreshedgeError
from sim_harness.progress import Progress

_CHECKPOINT_SECONDS = 3


class Schedule(NamedTuple):
    """Where the temperature and the learning rates start. All fall as the plan nears its end."""

    temperature: float
    actor_rate: float
    critic_only_steps: int
    critic_rate: float = 2e-3
    last_temperature: float = 0.015

    def temperature_at(self, share: float) -> float:
        """Geometric, and quick at first: a hot actor's critic values a poor policy."""
        return float(self.temperature * (self.last_temperature / self.temperature) ** share**0.5)


FROM_SCRATCH = Schedule(temperature=0.2, actor_rate=2e-3, critic_only_steps=0)
FROM_AN_ACTOR = Schedule(temperature=0.025, actor_rate=1e-4, critic_only_steps=8)
"""A policy file holds no critic, so a new one must catch up before it may move the actor."""


def learn(
    curriculum: Curriculum,
    subject: dict[str, Any],
    plan: Plan,
    checkpoint: Path,
    progress: Progress,
    start: Weights | None = None,
) -> Run:
    """Train until the plan is done or Ctrl-C is pressed. A finished run leaves no checkpoint."""
    torch.set_num_threads(1)
    learner = SoftActorCritic(plan.seed)
    schedule = FROM_SCRATCH if start is None else FROM_AN_ACTOR
    if start is not None:
        learner.actor.load(start)
    networks = learner.networks(schedule.temperature)
    subject = subject | {"seed": plan.seed, "workers": plan.workers}
    run = Run(subject, learner, networks, networks.actor)
    if plan.resume:
        run.restore(checkpoint)
    try:
        with worker_pool(plan.workers) as pool:
            _Loop(run, curriculum, plan, schedule, pool).go(checkpoint, progress)
    except KeyboardInterrupt:
        if not np.isfinite(run.best_score):
            raise
        run.interrupted = True
    except BrokenExecutor:
        raise FreshedgeError("a training process died; go on with --resume") from None
    else:
        checkpoint.unlink(missing_ok=True)
    return run


class _Loop:
    def __init__(
        self, run: Run, curriculum: Curriculum, plan: Plan, schedule: Schedule, pool: Executor
    ) -> None:
        self._run, self._curriculum, self._plan = run, curriculum, plan
        self._schedule, self._pool = schedule, pool
        self._began = time.monotonic() - run.seconds
        self._index_costs = pool.submit(judge, curriculum, None, plan.seed)

    def go(self, checkpoint: Path, progress: Progress) -> None:
        run = self._run
        rollouts, saved_at = self._explore(run.steps), run.seconds
        if not run.steps:
            self._keep_if_best(*self._start_trial())
        while (share := self._plan.share_done(run.seconds, run.steps)) < 1:
            progress(f"training, best cost {run.best_score:.3f} of the index rule's", share)
            temperature = self._schedule.temperature_at(share)
            trial = self._start_trial() if _is_trial_step(run.steps) else None
            run.exploring = run.learner.networks(temperature)
            upcoming = self._explore(run.steps + 1)
            self._update([rollout.result() for rollout in rollouts], share, temperature)
            if trial:
                self._keep_if_best(*trial)
            rollouts = upcoming
            run.steps, run.seconds = run.steps + 1, time.monotonic() - self._began
            if run.seconds - saved_at >= _CHECKPOINT_SECONDS:
                run.save(checkpoint)
                saved_at = run.seconds
        for rollout in rollouts:
            rollout.cancel()
        self._keep_if_best(*self._start_trial())

    def _explore(self, step: int) -> list[Future[Samples]]:
        seed, workers = self._plan.seed, self._plan.workers
        return [
            self._pool.submit(explore, self._curriculum, self._run.exploring, seed, number)
            for number in range(step * workers, (step + 1) * workers)
        ]

    def _update(self, runs: list[Samples], share: float, temperature: float) -> None:
        run, schedule = self._run, self._schedule
        rng = np.random.default_rng([self._plan.seed, 0, run.steps])
        fading = (1 - share) ** 1.5 + 0.01
        run.learner.fit_critic(runs, schedule.critic_rate * max(fading, 0.05), rng)
        if run.steps >= schedule.critic_only_steps:
            run.learner.improve_actor(runs, schedule.actor_rate * fading, temperature, rng)

    def _start_trial(self) -> tuple[Weights, Future[Floats]]:
        actor = self._run.learner.actor.weights()
        return actor, self._pool.submit(judge, self._curriculum, actor, self._plan.seed)

    def _keep_if_best(self, actor: Weights, costs: Future[Floats]) -> None:
        score = float(np.mean((costs.result() + 1e-9) / (self._index_costs.result() + 1e-9)))
        if score < self._run.best_score:
            self._run.best, self._run.best_score = actor, score


def _is_trial_step(step: int) -> bool:
    """Often at first, and then seldom enough to cost a small share of a long run."""
    return step > 0 and step % (5 if step < 20 else 20) == 0
