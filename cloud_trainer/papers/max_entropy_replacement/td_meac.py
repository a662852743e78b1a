"""Section III-B of the paper: a soft actor-critic over discrete actions."""

from math import log

import numpy as np
from gymnasium import Env
from gymnasium.spaces import Discrete

from cloud_trainer.papers.numpy_networks import Adam, NumpyNetworks
from cloud_trainer.papers.replay_buffer import ReplayBuffer
from edge_agent.core.arrays import Floats, Ints
from sim_harness.environments.transient_episodes import Observation

HIDDEN, DISCOUNT, TARGET_STEP = (64, 64), 0.99, 0.005
ENTROPY_SHARE = 0.5
"""The target entropy, over that of a uniform choice."""
_BUFFER, _FIRST_TEMPERATURE = 5_000, 0.2


class TdMeac:
    """The paper's learner. It takes expectations over the actions exactly, not from a sample."""

    def __init__(
        self,
        env: Env[Observation, np.int64],
        seed: int,
        learning_rate: float = 1e-4,
        batch: int = 256,
    ) -> None:
        assert isinstance(env.action_space, Discrete)
        self._env, self._batch, self._rng = env, batch, np.random.default_rng(seed)
        self._state, _ = env.reset(seed=seed)
        sizes = [len(self._state), *HIDDEN, int(env.action_space.n)]
        self.actor, self.critics, self.targets = (
            NumpyNetworks(count, sizes, "relu", self._rng) for count in (1, 2, 2)
        )
        self.targets.weights[:] = self.critics.weights
        self.log_temperature = np.array([log(_FIRST_TEMPERATURE)])
        self._target_entropy = ENTROPY_SHARE * log(sizes[-1])
        self._of_actor, self._of_critics, self._of_temperature = (
            Adam(weights, learning_rate)
            for weights in (self.actor.weights, self.critics.weights, self.log_temperature)
        )
        self._buffer = ReplayBuffer(_BUFFER, self._rng)

    def learn(self, steps: int) -> None:
        """Figure 4: act, store, and update once for each read."""
        for _ in range(steps):
            logits = self.logits(self._state)
            action = np.argmax(logits + self._rng.gumbel(size=len(logits)))
            following, reward, _, time_is_up, _ = self._env.step(action)
            self._buffer.add(self._state, action, float(reward), following)
            self._state = self._env.reset()[0] if time_is_up else following
            if len(self._buffer) >= self._batch:
                self.update(*(part.numpy() for part in self._buffer.sample(self._batch)))

    def logits(self, state: Observation) -> Floats:
        """Of the actions in one state."""
        return self.actor(state[None]).ravel()

    def update(self, state: Floats, action: Ints, reward: Floats, following: Floats) -> None:
        """One step against the derivatives of each of the three losses."""
        rows, temperature = len(state), float(np.exp(self.log_temperature[0]))

        policy, log_policy = self._policy(following)
        soft_values = np.minimum(*self.targets(following)) - temperature * log_policy
        wanted = reward + DISCOUNT * _expected(policy, soft_values)  # (10), (11). None is final.

        values, taken = self.critics(state), np.s_[:, np.arange(rows), action]
        errors = np.zeros_like(values)
        errors[taken] = (values[taken] - wanted) / rows  # (12)
        self._of_critics.descend(self.critics.gradient(errors))  # (13)

        policy, log_policy = self._policy(state)
        losses = temperature * log_policy - np.minimum(*values)  # (14)
        by_logits = policy * (losses - _expected(policy, losses)[:, None]) / rows
        self._of_actor.descend(self.actor.gradient(by_logits[None]))

        spare_entropy = -_expected(policy, log_policy).mean(keepdims=True) - self._target_entropy
        self._of_temperature.descend(temperature * spare_entropy)  # (15)

        self.targets.weights += TARGET_STEP * (self.critics.weights - self.targets.weights)

    def _policy(self, states: Floats) -> tuple[Floats, Floats]:
        """Each action's chance, and its logarithm."""
        logits = self.actor(states)[0]
        logits -= logits.max(axis=1, keepdims=True)
        odds = np.exp(logits)
        total = odds.sum(axis=1, keepdims=True)
        return odds / total, logits - np.log(total)


def _expected(policy: Floats, values: Floats) -> Floats:
    means: Floats = np.einsum("ra,ra->r", policy, values)
    return means
