"""Stock Stable-Baselines3 PPO, on any controls and observation."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
parser.add_argument("--controls", nargs="+", default=["beams"])
parser.add_argument("--observation", default="slots")
options = parser.parse_args()
steps, task = options.steps, options.task
method = {"controls": options.controls, "observation": options.observation}

envs = DummyVecEnv([lambda: gym.make("mmwave_gym:MmWave-v0", task=task, **method)] * 16)
kind = "MlpPolicy" if options.observation == "slots" else "MultiInputPolicy"
model = PPO(kind, envs, n_steps=128, batch_size=256, gamma=0.5, learning_rate=1e-3, seed=0)
# PPO has just seeded the envs with 0 to 15, which are drops that `evaluate` plays.
envs.seed(TRAINING.start)
model.learn(steps)

print(
    evaluate({"sb3-ppo": model, "random": "random", "heuristic": "heuristic"}, drops=50, task=task)
)
