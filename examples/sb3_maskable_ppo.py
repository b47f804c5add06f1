"""sb3-contrib's MaskablePPO, which picks one of a drop's distinct beam sets."""

import argparse

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv

from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
options = parser.parse_args()
steps, task = options.steps, options.task

# MaskablePPO finds the env's action_masks() by itself.
envs = DummyVecEnv([lambda: gym.make("mmwave_gym:MmWaveDiscrete-v0", task=task)] * 16)
model = MaskablePPO(
    "MlpPolicy", envs, n_steps=128, batch_size=256, gamma=0.5, learning_rate=1e-3, seed=0
)
# It has just seeded the envs with 0 to 15, which are drops that `evaluate` plays.
envs.seed(TRAINING.start)
model.learn(steps)

print(
    evaluate(
        {"maskable-ppo": model, "random": "random", "heuristic": "heuristic"}, drops=50, task=task
    )
)
