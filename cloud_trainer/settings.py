"""The settings of each learning method. A policy's card records those that made it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LearnerSettings:
    """The settings that every method has."""

    batches_per_step: int = 400
    """The gradient steps that each network takes in one training step."""
    batch_rows: int = 512


@dataclass(frozen=True)
class SacSettings(LearnerSettings):
    """The settings of soft actor-critic. Learning rates are those at the start of a run."""

    actor_layers: tuple[int, ...] = (96, 64)
    critic_layers: tuple[int, ...] = (96, 96)
    actor_rate: float = 2e-3
    critic_rate: float = 2e-3
    critic_only_steps: int = 0
    """The first steps, in which the actor is left as it is."""
    first_temperature: float = 0.2
    last_temperature: float = 0.04
    """The scale of the noise on the actor's scores, which is also the weight of its entropy."""
    remembered_rollouts: int = 24
    """One step's worlds are too few to stand for all, so earlier rollouts are used again."""
    discount: float = 0.95
    """For each epoch."""
    trace_decay: float = 0.75
    """The lambda of the critic's lambda-returns."""
    foresight_epochs: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12, 17, 24, 34, 48)
    """The ends of the windows in which the critic sees future reads."""
    stride: int = 4
    """One epoch in this many gives examples, because neighbouring ones say much the same."""
    least_kept_share: float = 0.12
    """The chance that a choice becomes an example although it was far from close."""
    index_weight: float = 0.7
    """The weight of Whittle's index in the gain of a refresh."""


SAC_FINE_TUNING = SacSettings(actor_rate=2e-4, critic_only_steps=8, first_temperature=0.05)
"""A policy file holds no critic, so a new one must catch up before it may move the actor."""


@dataclass(frozen=True)
class RegressionSettings(LearnerSettings):
    """The settings of the regression that learns what to evict."""

    actor_layers: tuple[int, ...] = (48, 32)
    actor_rate: float = 3e-3
    """The learning rate at the start of a run."""
    remembered_rollouts: int = 80
    """The critic's values hardly depend on the actor, so old rollouts are used again."""
    horizon_turnovers: float = 1.0
    """The critic's horizon, in the times that the cache takes to replace all that it holds."""
    kept_decisions: int = 2_000
    """The evictions of a run that would give examples, if every read caused one."""
    lowest_kept: int = 5
    """How many of an eviction's lowest-scored candidates become examples."""
    others_kept: int = 5
    """How many do so whatever their scores, the newcomer among them."""


REGRESSION_FINE_TUNING = RegressionSettings(actor_rate=6e-4)
