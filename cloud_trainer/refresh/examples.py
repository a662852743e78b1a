"""The examples that soft actor-critic learns from, and the explorer that makes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cloud_trainer.curriculum import Explorer
from cloud_trainer.refresh.critic import critic_inputs, foreseen_index
from cloud_trainer.refresh.rollout import EpochChoice, Trajectory, roll_out
from cloud_trainer.settings import SacSettings
from cloud_trainer.weights import Weights, forward
from edge_agent.core.arrays import Bools, Floats, Ints
from sim_harness.workload import Workload


class RefreshExamples(NamedTuple):
    """A table of choices between refreshing an item and leaving the slot to the runner-up."""

    kept: Floats
    """The critic's inputs if the item is left alone. They start with the actor's features."""
    renewed: Floats
    """The critic's inputs if it is refreshed."""
    known_gain: Floats
    """The part of a refresh's gain that needs no network. It is relative, as the target is."""
    target: Floats
    """The lambda-return of what was done, beyond the steady value."""
    refresh_cost: Floats
    threshold: Floats
    refreshed: Bools
    can_choose: Bools
    runner_up: Ints


@dataclass(frozen=True)
class SacExplorer(Explorer[RefreshExamples]):
    """An actor with noise on its scores, and the critic that completes its returns."""

    critic: Weights
    temperature: float
    settings: SacSettings

    def examples(self, workloads: list[Workload], rng: np.random.Generator) -> RefreshExamples:
        rollout = roll_out(workloads, self.actor, self.temperature, self.settings, rng)
        return _examples_of(rollout, self, rng)

    def saved(self) -> tuple[list[Weights], list[float]]:
        return [self.actor, self.critic], [self.temperature]

    def restored(self, networks: Sequence[Weights], numbers: Sequence[float]) -> Self:
        return replace(self, actor=networks[0], critic=networks[1], temperature=numbers[0])


def _examples_of(
    rollout: Trajectory, explorer: SacExplorer, rng: np.random.Generator
) -> RefreshExamples:
    """Walk the run backwards, giving each choice its recorded future and its return."""
    settings, window_ends = explorer.settings, np.array(explorer.settings.foresight_epochs)
    so_far = np.cumsum(rollout.age_cost, axis=0)
    last_epoch, discounts = len(so_far) - 1, settings.discount ** np.arange(settings.stride)
    # Choices near the end have no whole future. They only pass on the critic's value.
    last_taken = max(last_epoch - window_ends[-1], last_epoch // 2, rollout.choices[0].epoch)
    parts: list[RefreshExamples] = []
    later: Floats | None = None
    rows_so_far = 0
    for choice in reversed(rollout.choices):
        ends = np.minimum(choice.epoch + np.append(0, window_ends), last_epoch)
        coming = (np.diff(so_far[ends], axis=0) / choice.refresh_cost).astype(np.float32).T
        after = _inputs(choice, coming, slice(None), choice.refreshed)
        steady = choice.steady * (~choice.refreshed | choice.down)
        value = returned = (forward(explorer.critic, after) + steady) * choice.refresh_cost
        if later is not None:
            soon = discounts @ rollout.following[choice.epoch : choice.epoch + settings.stride]
            returned = soon + settings.discount**settings.stride * later
        later = value + settings.trace_decay * (returned - value)
        if choice.epoch <= last_taken:
            rows = _informative_rows(choice, explorer, rng)
            target = returned / choice.refresh_cost - steady
            parts.append(_examples_at(choice, coming, target, rows, rows_so_far, settings))
            rows_so_far += len(rows)
    return RefreshExamples._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _informative_rows(choice: EpochChoice, explorer: SacExplorer, rng: np.random.Generator) -> Ints:
    """Every refresh and runner-up, most close calls, and a few of the rest."""
    closeness = np.exp(-np.abs(choice.score - choice.threshold) / (3 * explorer.temperature))
    keep = rng.random(len(closeness)) < np.maximum(closeness, explorer.settings.least_kept_share)
    keep[choice.runner_up[choice.runner_up >= 0]] = True
    return np.flatnonzero(keep | choice.refreshed)


def _inputs(choice: EpochChoice, coming: Floats, rows: Ints | slice, refreshed: Bools) -> Floats:
    down = choice.down[rows]
    aged = ~refreshed | down
    features = np.where(refreshed[:, None], choice.renewed_features[rows], choice.features[rows])
    return critic_inputs(
        features, choice.age[rows] * aged, choice.steady[rows] * aged, coming[rows], down
    )


def _examples_at(
    choice: EpochChoice,
    coming: Floats,
    target: Floats,
    rows: Ints,
    first: int,
    settings: SacSettings,
) -> RefreshExamples:
    window_ends = np.array(settings.foresight_epochs)
    index = foreseen_index(choice.age[rows], coming[rows], choice.index_ratio[rows], window_ends)
    saved = (
        choice.steady[rows] + settings.index_weight * choice.index_applies[rows] * index
    ) * ~choice.down[rows]
    refresh_cost = choice.refresh_cost[rows]
    numbers = np.array(
        [
            saved - choice.price[rows] / refresh_cost,
            target[rows],
            refresh_cost,
            choice.threshold[rows],
        ],
        np.float32,
    )
    runner_up = choice.runner_up[rows]
    return RefreshExamples(
        _inputs(choice, coming, rows, np.zeros(len(rows), bool)),
        _inputs(choice, coming, rows, np.ones(len(rows), bool)),
        known_gain=numbers[0],
        target=numbers[1],
        refresh_cost=numbers[2],
        threshold=numbers[3],
        refreshed=choice.refreshed[rows],
        can_choose=choice.can_choose[rows],
        runner_up=np.where(runner_up < 0, -1, first + np.searchsorted(rows, runner_up)),
    )
