"""Algorithm 1 of the paper, on the DQN of stable-baselines3."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from numpy.typing import NDArray
from stable_baselines3 import DQN
from torch import Tensor

from sim_harness.environments.sensing import Costs, Observation
from sim_harness.environments.sensing_envs import OneNodeEnv

HIDDEN = (512, 256, 128)
_BATCH = 100


class PaperDqn(DQN):
    """The library's DQN, with the paper's loss, clipping and exploration."""

    def __init__(
        self, env: Env[Observation, np.int64], seed: int, hidden: Sequence[int] = HIDDEN
    ) -> None:
        super().__init__(
            "MlpPolicy",
            env,
            learning_rate=0.001,
            buffer_size=5_000,
            learning_starts=_BATCH,
            batch_size=_BATCH,
            gamma=0.99,
            train_freq=1,
            target_update_interval=100,
            policy_kwargs={
                "net_arch": list(hidden),
                "optimizer_kwargs": {"fused": True},
            },
            seed=seed,
            device="cpu",
        )
        self._rng = np.random.default_rng([seed, 1])
        self.exploration_schedule = lambda _: max(0.9 * 0.995**self.num_timesteps, 0.05)

    def train(self, gradient_steps: int, batch_size: int = _BATCH) -> None:
        assert self.replay_buffer is not None
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            with torch.no_grad():  # (17). No state is final.
                best_next = self.q_net_target(batch.next_observations).amax(dim=1, keepdim=True)
                target = batch.rewards + self.gamma * best_next
            value = self.q_net(batch.observations).gather(1, batch.actions)
            loss = torch.nn.functional.mse_loss(value, target)  # (16)
            self.policy.optimizer.zero_grad()
            torch.autograd.backward(loss)
            self.policy.optimizer.step()  # (18)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[np.int64], None]:
        """Epsilon-greedy, without the checks on which the library spends a sixth of each step."""
        if not deterministic and self._rng.random() < self.exploration_rate:
            return np.array([self.action_space.sample()]), None
        return self.greedy(observation), None

    def greedy(self, observations: Observation) -> NDArray[np.int64]:
        """(14), for each row."""
        with torch.inference_mode():
            values: Tensor = self.q_net(torch.from_numpy(observations))
            return values.argmax(dim=1).numpy()

    def costs(self, env: OneNodeEnv) -> Costs:
        """Of the greedy policy, over the whole of the environment's world."""
        return env.world.play(lambda world: self.greedy(world.observations(env.epochs_ahead)))
