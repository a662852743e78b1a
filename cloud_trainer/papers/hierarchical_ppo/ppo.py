"""Algorithm 1 of the paper. What it leaves open is as in stable-baselines3's PPO."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import Env
from scipy.special import expit

from cloud_trainer.papers.numpy_networks import Adam, NumpyNetworks
from edge_agent.core.arrays import Floats, Ints
from sim_harness.environments.transient_episodes import Observation

HIDDEN, LEARNING_RATE, DISCOUNT, STEPS_PER_UPDATE, BATCHES = (64, 64), 0.001, 0.99, 16, 4
EPOCHS, CLIP, TRACE_DECAY, ENTROPY_WEIGHT, VALUE_WEIGHT, MOST_NORM = 4, 0.2, 0.95, 0.01, 0.5, 0.5


class PpoBatch(NamedTuple):
    """Steps of the policy as it was before the update."""

    states: Floats
    actions: Floats
    log_chances: Floats
    advantages: Floats
    returns: Floats


class Ppo:
    """The paper's learner. An action is a row of choices of 0 or 1, each with its own logit."""

    def __init__(self, envs: Sequence[Env[Observation, Ints]], seed: int) -> None:
        self._envs, self._rng = envs, np.random.default_rng(seed)
        self._states = np.array([env.reset(seed=int(self._rng.integers(2**32)))[0] for env in envs])
        sizes = [self._states.shape[1], *HIDDEN, *(envs[0].action_space.shape or ())]
        self.networks = NumpyNetworks(2, sizes, "tanh", self._rng)
        """The actor, and the critic, whose first output is the value."""
        self._adam = Adam(self.networks.weights, LEARNING_RATE, 1e-5, MOST_NORM)

    def learn(self, steps: int) -> None:
        """Go on for so many steps of all the environments together, in whole updates."""
        rows = STEPS_PER_UPDATE * len(self._envs)
        for _ in range(steps // rows):
            collected = self._collect()
            for _ in range(EPOCHS):
                for chosen in self._rng.permutation(rows).reshape(BATCHES, -1):
                    self.update(PpoBatch(*(column[chosen] for column in collected)))

    def greedy(self, state: Observation) -> Ints:
        """The likeliest action."""
        actions: Ints = (self.networks(state[None])[0, 0] > 0).astype(np.int64)
        return actions

    def update(self, batch: PpoBatch) -> None:
        """Lines 5 and 6: one step against the derivatives of the two losses."""
        logits, values = outputs = self.networks(batch.states)
        chances = expit(logits)
        advantages = batch.advantages - batch.advantages.mean()
        advantages /= advantages.std(ddof=1) + 1e-8
        ratios = np.exp(_log_chances(logits, batch.actions) - batch.log_chances)  # (14)
        # (13) is flat where the ratio has passed the clip in the advantage's direction.
        unclipped = np.sign(advantages) * (ratios - 1) < CLIP
        of_surrogate = (unclipped * ratios * advantages)[:, None] * (batch.actions - chances)
        of_entropy = -logits * chances * (1 - chances)
        slope = np.zeros_like(outputs)
        slope[0] = -(of_surrogate + ENTROPY_WEIGHT * of_entropy)  # (15)
        slope[1, :, 0] = 2 * VALUE_WEIGHT * (values[:, 0] - batch.returns)
        self._adam.descend(self.networks.gradient(slope / len(logits)))

    def _collect(self) -> PpoBatch:
        """Lines 2 to 4."""
        states, actions, log_chances, values, advantages, goes_on = map(
            np.array, zip(*(self._step() for _ in range(STEPS_PER_UPDATE)), strict=True)
        )
        for step in reversed(range(STEPS_PER_UPDATE - 1)):
            advantages[step] += DISCOUNT * TRACE_DECAY * goes_on[step] * advantages[step + 1]
        columns = states, actions, log_chances, advantages, advantages + values
        return PpoBatch(*(np.concatenate(column, dtype=np.float32) for column in columns))

    def _step(self) -> tuple[Floats, ...]:
        states = self._states
        logits, values = self.networks(states)
        actions = (logits > self._rng.logistic(size=logits.shape)).astype(np.int64)
        answers = [env.step(action)[:4] for env, action in zip(self._envs, actions, strict=True)]
        self._states, rewards, _, time_is_up = map(np.array, zip(*answers, strict=True))
        # (12). No state is final, so the last of an episode has a value too.
        errors = rewards + DISCOUNT * self.networks(self._states)[1, :, 0] - values[:, 0]
        for number in np.flatnonzero(time_is_up).tolist():
            self._states[number] = self._envs[number].reset()[0]
        return states, actions, _log_chances(logits, actions), values[:, 0], errors, ~time_is_up


def _log_chances(logits: Floats, actions: Floats | Ints) -> Floats:
    logs: Floats = (actions * logits - np.logaddexp(0, logits)).sum(axis=1)
    return logs
