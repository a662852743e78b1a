"""The last part of a history, which judges an actor and is never learned from."""

from dataclasses import replace

import numpy as np

from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.policy import TolerancePolicy
from edge_agent.core.tolerance.promise import allowed_misses
from sim_harness.tolerance.figure import FixedIntervals, WakeJudge
from sim_harness.tolerance.run import run_policy
from sim_harness.tolerance.true_values import TrueValues

_ROWS = 96
"""Sensors are chosen, or repeated with other starts, to make this many."""
_MOST_REPEATS = 8
_WARM_UP, _JUDGED = 1000, 1500
"""The most best fixed intervals of the liveliest sensor that are replayed before and judged."""
_RATIOS = (0.1, 3)
"""Where all fixed intervals miss about equally, a ratio is mostly chance."""


class HeldBackValues:
    """Scores policies on the epochs from `split` on."""

    def __init__(
        self, truth: TrueValues, goals: ToleranceGoals, split: int, random: np.random.Generator
    ) -> None:
        chosen = random.permutation(len(goals))[:_ROWS]
        tolerance, allowed = np.where(truth.codes, 0, goals.tolerance), allowed_misses(goals)
        fixed = [
            FixedIntervals(truth.values[row, split:], tolerance[row]).epochs_for(allowed[row])
            for row in chosen
        ]
        pace = max(round(min(fixed)), 2)
        first = max(split - _WARM_UP * pace, 0)
        part = truth.between(first, split + _JUDGED * pace)
        rows = np.tile(chosen, min(_ROWS // len(chosen), _MOST_REPEATS))
        starts = random.integers(0, (split - first) // 8 + 1, len(rows))
        values = np.where(np.arange(part.epochs) < starts[:, None], np.nan, part.values[rows])
        self._truth = replace(part, values=values, is_code=truth.codes[rows])
        self._goals = goals.take(rows)
        self._judge = WakeJudge(self._truth, self._goals, split - first)

    def score(self, policy: TolerancePolicy) -> float:
        """The wakes over the best fixed interval's, raised where a promise is broken."""
        figures = self._judge.judge(run_policy(self._truth, self._goals, policy).is_sampled)
        misses = (1 - figures.within_tolerance) / allowed_misses(self._goals)
        scores = np.log(np.clip(figures.ratio, *_RATIOS)) + np.log(np.maximum(misses, 1)) / 2
        counted = figures.is_counted
        return float(np.exp((scores[counted] if counted.any() else scores).mean()))
