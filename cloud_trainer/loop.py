"""The training loop: workers explore while the learner updates, and the best actor is kept."""

import time
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path
from typing import Generic

import numpy as np
import torch

from cloud_trainer.curriculum import Curriculum, Examples
from cloud_trainer.plan import Plan
from cloud_trainer.run import TrainingRun
from cloud_trainer.weights import Weights
from cloud_trainer.workers.pools import worker_pool
from edge_agent.core.arrays import Floats
from edge_agent.errors import FreshedgeError
from sim_harness.progress import Progress

_CHECKPOINT_SECONDS = 3


def learn(
    run: TrainingRun[Examples],
    curriculum: Curriculum,
    plan: Plan,
    checkpoint: Path,
    progress: Progress,
) -> None:
    """Train until the plan is done or Ctrl-C is pressed. A finished run leaves no checkpoint."""
    torch.set_num_threads(1)
    if plan.resume:
        run.restore(checkpoint)
    try:
        with worker_pool(plan.workers, plan.ray) as pool:
            _Loop(run, curriculum, plan, pool).go(checkpoint, progress)
    except KeyboardInterrupt:
        if not np.isfinite(run.best_score):
            raise
        run.interrupted = True
    except BrokenExecutor:
        raise FreshedgeError("a training process died; go on with --resume") from None
    else:
        checkpoint.unlink(missing_ok=True)


class _Loop(Generic[Examples]):
    """The steps of one run, on a pool of workers."""

    def __init__(
        self, run: TrainingRun[Examples], curriculum: Curriculum, plan: Plan, pool: Executor
    ) -> None:
        self._run, self._curriculum, self._plan, self._pool = run, curriculum, plan, pool
        self._began = time.monotonic() - run.seconds
        self._baseline_costs = pool.submit(curriculum.evaluate, None, plan.seed)

    def go(self, checkpoint: Path, progress: Progress) -> None:
        run, baseline = self._run, self._curriculum.baseline
        progress("starting to train", 0)
        validation = None if run.steps else self._start_validation()
        rollouts, saved_at = self._explore(run.steps), -np.inf
        if validation:
            self._keep_if_best(*validation)
        while (share := self._plan.share_done(run.seconds, run.steps)) < 1:
            progress(f"training, best cost {run.best_score:.3f} times {baseline}'s", share)
            validation = self._start_validation() if _is_validation_step(run.steps) else None
            # The next step's rollouts run during this step's update, on networks a step old.
            run.explorer = run.learner.explorer(share)
            upcoming = self._explore(run.steps + 1)
            rng = np.random.default_rng([self._plan.seed, 0, run.steps])
            examples = [rollout.result() for rollout in rollouts]
            losses = run.learner.update(examples, run.steps, share, rng)
            if validation:
                self._keep_if_best(*validation)
            rollouts = upcoming
            run.losses.append(losses)
            run.steps, run.seconds = run.steps + 1, time.monotonic() - self._began
            if run.seconds - saved_at >= _CHECKPOINT_SECONDS:
                run.save(checkpoint)
                saved_at = run.seconds
        for rollout in rollouts:
            rollout.cancel()
        self._keep_if_best(*self._start_validation())

    def _explore(self, step: int) -> list[Future[Examples]]:
        seed, workers = self._plan.seed, self._plan.workers
        return [
            self._pool.submit(self._curriculum.explore, self._run.explorer, seed, number)
            for number in range(step * workers, (step + 1) * workers)
        ]

    def _start_validation(self) -> tuple[Weights, Future[Floats]]:
        actor = self._run.learner.actor.weights()
        return actor, self._pool.submit(self._curriculum.evaluate, actor, self._plan.seed)

    def _keep_if_best(self, actor: Weights, costs: Future[Floats]) -> None:
        score = float(np.mean((costs.result() + 1e-9) / (self._baseline_costs.result() + 1e-9)))
        if score < self._run.best_score * (1 - self._curriculum.least_gain):
            self._run.best, self._run.best_score = actor, score


def _is_validation_step(step: int) -> bool:
    """Often at first, and then seldom enough to cost a small share of a long run."""
    return step > 0 and step % (5 if step < 20 else 20) == 0
