"""Train an outside agent on a paper's world: `python examples/outside_agent.py [STEPS]`."""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import freshedge

env = Monitor(freshedge.make_env("dqn-age-energy", sensors=5, episode_steps=200))
agent = PPO("MlpPolicy", env, gamma=0.8, n_steps=512, seed=0, device="cpu")
for steps in (0, int(sys.argv[1]) if sys.argv[1:] else 20_000):
    reward, _ = evaluate_policy(agent.learn(steps), env)
    print(f"after {steps} steps: cost {-reward / 200:.2f} an epoch")
