"""Boils a rollout down to the rows that the learner needs."""

from typing import NamedTuple

import numpy as np

from cloud_trainer.curriculum import Networks
from cloud_trainer.refresh.critic import DISCOUNT, FORESIGHT_EPOCHS, critic_inputs, foreseen_index
from cloud_trainer.refresh.rollout import STRIDE, EpochChoice, Trajectory
from cloud_trainer.weights import forward
from edge_agent.core.arrays import Bools, Floats, Ints

_TRACE_DECAY = 0.75
_LEAST_KEPT_SHARE = 0.12
_INDEX_WEIGHT = 0.7


class RefreshExamples(NamedTuple):
    """One row for each choice between refreshing an item and leaving the slot to its rival."""

    kept: Floats
    """The critic's inputs if the item is left alone. They start with the actor's features."""
    renewed: Floats
    """The critic's inputs if it is refreshed."""
    known_gain: Floats
    """The part of a refresh's gain that needs no network. In stakes, as is the target."""
    target: Floats
    """The lambda-return of what was done, beyond the steady value."""
    refresh_cost: Floats
    threshold: Floats
    refreshed: Bools
    can_choose: Bools
    runner_up: Ints


def samples_of(
    rollout: Trajectory, networks: Networks, rng: np.random.Generator
) -> RefreshExamples:
    """Walk the run backwards, giving each moment its recorded future and its return."""
    so_far = np.cumsum(rollout.age_cost, axis=0)
    last_epoch, discounts = len(so_far) - 1, DISCOUNT ** np.arange(STRIDE)
    # Moments near the end have no whole future. They only pass on the critic's value.
    last_taken = max(last_epoch - FORESIGHT_EPOCHS[-1], last_epoch // 2, rollout.moments[0].epoch)
    parts: list[RefreshExamples] = []
    later: Floats | None = None
    rows_so_far = 0
    for moment in reversed(rollout.moments):
        ends = np.minimum(moment.epoch + np.append(0, FORESIGHT_EPOCHS), last_epoch)
        coming = (np.diff(so_far[ends], axis=0) / moment.refresh_cost).astype(np.float32).T
        after = _inputs(moment, coming, slice(None), moment.refreshed)
        steady = moment.steady * (~moment.refreshed | moment.down)
        value = returned = (forward(networks.critic, after) + steady) * moment.refresh_cost
        if later is not None:
            soon = discounts @ rollout.following[moment.epoch : moment.epoch + STRIDE]
            returned = soon + DISCOUNT**STRIDE * later
        later = value + _TRACE_DECAY * (returned - value)
        if moment.epoch <= last_taken:
            rows = _telling_rows(moment, networks.temperature, rng)
            target = returned / moment.refresh_cost - steady
            parts.append(_samples(moment, coming, target, rows, rows_so_far))
            rows_so_far += len(rows)
    return RefreshExamples._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _telling_rows(moment: EpochChoice, temperature: float, rng: np.random.Generator) -> Ints:
    """Every refresh and rival, most close calls, and a few of the rest."""
    closeness = np.exp(-np.abs(moment.score - moment.threshold) / (3 * temperature))
    keep = rng.random(len(closeness)) < np.maximum(closeness, _LEAST_KEPT_SHARE)
    keep[moment.runner_up[moment.runner_up >= 0]] = True
    return np.flatnonzero(keep | moment.refreshed)


def _inputs(moment: EpochChoice, coming: Floats, rows: Ints | slice, refreshed: Bools) -> Floats:
    down = moment.down[rows]
    aged = ~refreshed | down
    features = np.where(refreshed[:, None], moment.renewed_features[rows], moment.features[rows])
    return critic_inputs(
        features, moment.age[rows] * aged, moment.steady[rows] * aged, coming[rows], down
    )


def _samples(
    moment: EpochChoice, coming: Floats, target: Floats, rows: Ints, first: int
) -> RefreshExamples:
    index = foreseen_index(moment.age[rows], coming[rows], moment.index_ratio[rows])
    saved = (
        moment.steady[rows] + _INDEX_WEIGHT * moment.index_applies[rows] * index
    ) * ~moment.down[rows]
    refresh_cost = moment.refresh_cost[rows]
    numbers = np.array(
        [
            saved - moment.price[rows] / refresh_cost,
            target[rows],
            refresh_cost,
            moment.threshold[rows],
        ],
        np.float32,
    )
    runner_up = moment.runner_up[rows]
    return RefreshExamples(
        _inputs(moment, coming, rows, np.zeros(len(rows), bool)),
        _inputs(moment, coming, rows, np.ones(len(rows), bool)),
        known_gain=numbers[0],
        target=numbers[1],
        refresh_cost=numbers[2],
        threshold=numbers[3],
        refreshed=moment.refreshed[rows],
        can_choose=moment.can_choose[rows],
        runner_up=np.where(runner_up < 0, -1, first + np.searchsorted(rows, runner_up)),
    )
