"""The actor's experience: many episodes run side by side, a stretch at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cloud_trainer.tolerance.critic import Choices, MissCounts, advantages
from cloud_trainer.tolerance.episodes import LONGEST_SLEEP, Episode
from cloud_trainer.tolerance.network import ToleranceNetwork
from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.tolerance.features import FEATURE_COUNT, ToleranceView
from edge_agent.core.tolerance.forecast import HORIZONS
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.core.tolerance.policy import INTERVAL_SCORES, INTERVALS, SleepDecision, decision_of
from edge_agent.core.tolerance.promise import allowed_misses
from edge_agent.core.tolerance.state import ToleranceState
from edge_agent.core.tolerance.tracker import advance
from sim_harness.tolerance.run import epochs_of

_STRETCH = 512
"""The steps that an episode advances in one round."""
_MOST_WAKES = 128
_UNSURE_STEPS = 32
"""The critic knows too little of what follows the last steps of a stretch."""
_JITTER = 0.15
_EXTRA_WAKES = 2
"""For each wake made, about this many of those that might have been made are learned from."""


@dataclass(frozen=True)
class Lessons:
    """Wakes, with what the critic says of each."""

    features: Floats
    advantages: Floats
    """For each of `INTERVALS`."""
    is_out: Floats
    """At each of `HORIZONS`, or NaN where that is not known."""
    missed: Floats
    """The share of the gap before the wake that was out of tolerance, or NaN."""
    gap: Floats
    """That gap, in time scales."""


class _Watched:
    """A network as a policy, which keeps what it last saw and scored."""

    name = "watched"
    follows_scale = True

    def __init__(self, network: ToleranceNetwork) -> None:
        self._network = network

    def decide(self, view: ToleranceView) -> SleepDecision:
        self.view, self.scores = view, self._network.run(view.features)
        return decision_of(self.scores, view)


class Rollouts:
    """Runs episodes through the tracker's own code, and draws a new one where one has ended.

    The actor is also asked at every step that it sleeps through, as if it had woken there. That
    gives the critic the actor's choice at every step, from one run.
    """

    def __init__(self, draw: Callable[[], Episode], rows: int, random: np.random.Generator) -> None:
        self._draw, self._random = draw, random
        self._episodes = [draw() for _ in range(rows)]
        self._state = ToleranceState.empty(rows)
        self._positions = np.zeros(rows, np.int64)
        self._features = np.zeros((rows, _STRETCH, FEATURE_COUNT), np.float32)

    def collect(self, network: ToleranceNetwork) -> Lessons:
        """Advance every episode by a stretch."""
        self._replace_ended()
        stretch = _Stretch(self._episodes, self._positions, self._features)
        self._run(stretch, _Watched(network))
        self._positions += stretch.ends
        return stretch.lessons(self._random)

    def _replace_ended(self) -> None:
        for row, episode in enumerate(self._episodes):
            if self._positions[row] + _UNSURE_STEPS * 2 >= len(episode.values):
                self._episodes[row], self._positions[row] = self._draw(), 0
                self._state.forget(np.array([row]))

    def _run(self, stretch: "_Stretch", policy: _Watched) -> None:
        state, ends = self._state, stretch.ends
        for _ in range(_MOST_WAKES):
            jitter = np.exp(self._random.normal(0, _JITTER, len(ends)))
            sleeps = epochs_of(state.asked_seconds * jitter, stretch.goals, stretch.step_seconds)
            sleeps[state.samples == 0] = 1
            going = np.flatnonzero(ends + sleeps <= stretch.lengths)
            if not len(going):
                return
            sleeps = sleeps[going]
            rows, wakes = np.repeat(going, sleeps), np.cumsum(sleeps) - 1
            ages = np.arange(len(rows)) - np.repeat(wakes - sleeps, sleeps)
            steps = ends[rows] + ages - 1
            part = state.take(rows)
            at = stretch.start_seconds[rows] + steps * stretch.step_seconds[rows]
            advance(part, stretch.goals.take(rows), policy, stretch.values[rows, steps], at, False)
            state.put(going, part.take(wakes))
            ends[going] += sleeps
            stretch.note(rows, steps, policy.view, policy.scores)
            stretch.shares[rows, steps] = _EXTRA_WAKES / np.repeat(sleeps, sleeps)
            stretch.shares[going, steps[wakes]] = 1


class _Stretch:
    """The next steps of each episode, and what the actor saw and scored at each."""

    def __init__(self, episodes: list[Episode], positions: Ints, features: Floats) -> None:
        def column(name: str) -> Floats:
            return np.array([getattr(episode, name) for episode in episodes], np.float64)

        ahead = np.arange(_STRETCH + LONGEST_SLEEP)
        pairs = zip(episodes, positions, strict=True)
        self.values = np.stack([one.values.take(at + ahead, mode="clip") for one, at in pairs])
        self.step_seconds = column("step_seconds")
        self.start_seconds = column("start_seconds") + positions * self.step_seconds
        self.goals = ToleranceGoals(
            column("tolerance"),
            column("within_tolerance"),
            column("min_interval_seconds"),
            column("max_interval_seconds"),
            self.step_seconds,
        )
        self.lengths = np.minimum([len(one.values) for one in episodes] - positions, _STRETCH)
        self.ends = np.zeros(len(episodes), np.int64)
        shape = (len(episodes), _STRETCH)
        self.shares = np.zeros(shape)
        """The chance with which each step is learned from."""
        self._features = features
        self._logits = np.zeros((*shape, len(INTERVALS)), np.float32)
        self._scales, self._gaps = np.ones(shape, np.float32), np.zeros(shape, np.float32)

    def note(self, rows: Ints, steps: Ints, view: ToleranceView, scores: Floats) -> None:
        self._features[rows, steps] = view.features
        self._logits[rows, steps] = scores[:, INTERVAL_SCORES]
        self._scales[rows, steps] = view.scale_seconds / self.step_seconds[rows]
        self._gaps[rows, steps] = np.rint(view.gap_seconds / self.step_seconds[rows])

    def lessons(self, random: np.random.Generator) -> Lessons:
        misses = MissCounts(self.values, self.goals.tolerance)
        unsure = np.minimum(_UNSURE_STEPS, self.ends // 4)
        is_sure = np.arange(_STRETCH) < (self.ends - unsure)[:, None]
        rows, steps = np.nonzero(is_sure & (random.random(is_sure.shape) < self.shares))
        scales, gaps = self._scales[rows, steps], self._gaps[rows, steps]
        ages = scales[:, None] * HORIZONS.astype(np.float32)
        before = steps - gaps.astype(np.int64)
        missed = misses.before(rows, np.maximum(before, 0), gaps[:, None])[:, 0]
        return Lessons(
            features=self._features[rows, steps],
            advantages=advantages(self._choices(misses), self.ends)[rows, steps],
            is_out=np.where(ages <= LONGEST_SLEEP, misses.at(rows, steps, ages), np.nan),
            missed=np.where((before >= 0) & (gaps > 0), missed / np.maximum(gaps, 1), np.nan),
            gap=gaps / scales,
        )

    def _choices(self, misses: MissCounts) -> Choices:
        def each_row(numbers: Floats) -> Floats:
            return numbers.astype(np.float32)[:, None, None]

        goals, scales = self.goals, self._scales[:, :, None]
        sleeps = scales * INTERVALS.astype(np.float32)
        sleeps = np.minimum(sleeps, each_row(goals.max_interval_seconds / self.step_seconds))
        sleeps = np.maximum(sleeps, each_row(goals.min_interval_seconds / self.step_seconds))
        rows, steps = np.indices(self._scales.shape).reshape(2, -1)
        missed = misses.before(rows, steps, sleeps.reshape(len(rows), -1)).reshape(sleeps.shape)
        costs = 1 + missed / (scales * each_row(allowed_misses(goals)))
        chances = np.exp(self._logits - self._logits.max(2, keepdims=True))
        return Choices(sleeps, costs, chances / chances.sum(2, keepdims=True))
