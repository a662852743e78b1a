"""Training a tolerance actor from scratch, and adapting one to a site's history."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import chain

import numpy as np
import torch

from cloud_trainer.tolerance.episodes import (
    FEWEST_EPOCHS,
    Episode,
    Recording,
    generated_episode,
    recordings_of,
)
from cloud_trainer.tolerance.held_back import HeldBackValues
from cloud_trainer.tolerance.learning import ToleranceLearner, ToleranceLosses, ToleranceSettings
from cloud_trainer.tolerance.network import (
    ToleranceNetwork,
    export_layers,
    layers_of,
    untrained_layers,
)
from cloud_trainer.weights import Weights
from edge_agent.core.tolerance.goals import ToleranceGoals
from edge_agent.errors import BadInputError
from sim_harness.progress import Progress, silent
from sim_harness.tolerance.true_values import TrueValues

FROM_SCRATCH = ToleranceSettings(
    seconds=None,
    rounds=50,
    episodes=128,
    learning_rate=2e-3,
    temperature=0.25,
    generated_share=0.6,
    variety=1,
)


@dataclass(frozen=True)
class TrainedTolerance:
    """A policy file, and how its training went."""

    model: bytes
    losses: list[ToleranceLosses]
    """One for each round."""
    scores: dict[str, float]
    """After adapting: `held_back_before` and `held_back_after`. Lower is better."""


def train_tolerance(
    histories: Sequence[tuple[TrueValues, ToleranceGoals]] = (),
    settings: ToleranceSettings = FROM_SCRATCH,
    progress: Progress = silent,
    *,
    start: bytes | None = None,
    notes: Mapping[str, object] | None = None,
) -> TrainedTolerance:
    """An actor for any site, from generated series and these histories. `notes` go on its card."""
    budget, random = _Budget(settings), np.random.default_rng(settings.seed)
    layers = layers_of(start) if start else untrained_layers(settings.widths, random)
    network = ToleranceNetwork(layers, reads_site=False)
    sites = [site for history in histories if (site := recordings_of(*history))]
    learner = ToleranceLearner(network, _mixture(sites, settings, random), settings, random)
    losses = [learner.round(done) for done in budget.rounds(progress)]
    return _trained(network.layers(), settings, losses, {}, notes)


def adapt_tolerance(
    start: bytes,
    truth: TrueValues,
    goals: ToleranceGoals,
    settings: ToleranceSettings | None = None,
    progress: Progress = silent,
    *,
    notes: Mapping[str, object] | None = None,
    save: Callable[[bytes], None] = lambda _: None,
) -> TrainedTolerance:
    """The actor in `start`, adapted to a history. It is never worse on the part held back.

    `save` is given the best file so far when training ends, also if Ctrl-C ends it.
    """
    settings = settings or ToleranceSettings()
    budget, random = _Budget(settings), np.random.default_rng(settings.seed)
    split = round(truth.epochs * (1 - settings.held_back_share))
    if not (site := recordings_of(truth.between(0, split), goals)):
        raise BadInputError(
            f"too little to learn from: no sensor has {FEWEST_EPOCHS} epochs with a value"
            f" in the first {1 - settings.held_back_share:.0%} of the history"
        )
    best = first = layers_of(start)
    network = ToleranceNetwork(best, reads_site=True)
    held_back = HeldBackValues(truth, goals, split, random)
    progress("judging the policy to start from", 0)
    before = least = budget.reserving(lambda: held_back.score(network))
    learner = ToleranceLearner(network, _mixture([site], settings, random), settings, random)
    losses, checks = list[ToleranceLosses](), 0
    try:
        for done in chain(budget.rounds(progress), [1.0]):
            if losses and done * settings.checks >= checks + 1:
                checks = int(done * settings.checks)
                layers = _between(first, network.layers(), settings.adapted_share)
                if (score := held_back.score(ToleranceNetwork(layers, reads_site=True))) < least:
                    best, least = layers, score
            if done < 1:
                losses.append(learner.round(done))
    finally:
        scores = {"held_back_before": before, "held_back_after": least}
        trained = _trained(best, settings, losses, scores, notes)
        save(trained.model)
    return trained


class _Budget:
    """The seconds and the rounds that training may take."""

    def __init__(self, settings: ToleranceSettings) -> None:
        if settings.seconds is None and settings.rounds is None:
            raise ValueError("training needs a number of seconds or of rounds")
        torch.set_num_threads(1)
        self._seconds = math.inf if settings.seconds is None else settings.seconds
        self._rounds = math.inf if settings.rounds is None else settings.rounds
        self._began = time.monotonic()

    def reserving(self, work: Callable[[], float]) -> float:
        """Do some work, and keep back the time to do it once more after the last round."""
        began = time.monotonic()
        result = work()
        self._seconds -= time.monotonic() - began
        return result

    def rounds(self, progress: Progress) -> Iterator[float]:
        """The share that is done, before each round."""
        count = 0
        while count < self._rounds and (spent := time.monotonic() - self._began) < self._seconds:
            done = max(count / self._rounds, spent / self._seconds)
            progress("training", done)
            yield done
            count += 1


def _between(first: Weights, last: Weights, share: float) -> Weights:
    return [
        (matrix + share * (last_matrix - matrix), bias + share * (last_bias - bias))
        for (matrix, bias), (last_matrix, last_bias) in zip(first, last, strict=True)
    ]


def _mixture(
    sites: list[list[Recording]], settings: ToleranceSettings, random: np.random.Generator
) -> Callable[[], Episode]:
    """Draws episodes. A site with many sensors counts for more, but not in proportion."""
    shares = np.sqrt([len(site) for site in sites])

    def draw() -> Episode:
        if not sites or random.random() < settings.generated_share:
            return generated_episode(random)
        site = sites[random.choice(len(sites), p=shares / shares.sum())]
        return site[random.integers(len(site))].episode(random, settings.variety)

    return draw


def _trained(
    layers: Weights,
    settings: ToleranceSettings,
    losses: list[ToleranceLosses],
    scores: dict[str, float],
    notes: Mapping[str, object] | None,
) -> TrainedTolerance:
    training = asdict(settings) | {"rounds": len(losses)} | dict(notes or {})
    return TrainedTolerance(export_layers(layers, training, scores), losses, scores)
