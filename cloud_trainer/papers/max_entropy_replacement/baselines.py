"""Reconstructions of the two learners that the paper only cites, on stable-baselines3."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from gymnasium import Env
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from cloud_trainer.papers.max_entropy_replacement.td_meac import DISCOUNT, HIDDEN
from edge_agent.core.arrays import Floats
from sim_harness.environments.transient_episodes import Observation

DRL_CACHE, IOT_CACHE = "drl-cache (reconstructed)", "iot-cache (reconstructed)"
WORKERS = 10
_BATCH = 125


class Baseline:
    """A cited learner: A2C for DRL-Cache's A3C, or PPO for IoT-Cache's distributed PPO.

    `steps_per_update` is PPO's, over all the workers.
    """

    def __init__(
        self,
        method: str,
        workers: Sequence[Callable[[], Env[Observation, np.int64]]],
        seed: int,
        steps_per_update: int,
    ) -> None:
        envs = DummyVecEnv(list(workers))
        networks = {"net_arch": list(HIDDEN), "activation_fn": torch.nn.ReLU}
        self._learner: A2C | PPO
        if method == DRL_CACHE:
            self._learner = A2C(
                "MlpPolicy", envs, gamma=DISCOUNT, policy_kwargs=networks, seed=seed, device="cpu"
            )
        else:
            self._learner = PPO(
                "MlpPolicy",
                envs,
                n_steps=steps_per_update // len(workers),
                batch_size=min(steps_per_update, _BATCH),
                gamma=DISCOUNT,
                policy_kwargs=networks | {"optimizer_kwargs": {"fused": True, "eps": 1e-5}},
                seed=seed,
                device="cpu",
            )
        # The default logger leaves a folder behind in the temporary directory.
        self._learner.set_logger(Logger(None, []))

    def learn(self, steps: int) -> None:
        """Go on for so many reads of all the workers together."""
        self._learner.learn(steps, reset_num_timesteps=False)

    def logits(self, state: Observation) -> Floats:
        """Of the actions in one state, without the checks on which `predict` spends its time."""
        policy = self._learner.policy
        with torch.inference_mode():
            hidden = policy.mlp_extractor.forward_actor(torch.from_numpy(state))
            logits: Floats = policy.action_net(hidden).numpy()
        return logits
