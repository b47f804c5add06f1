"""Let Stable-Baselines3 learn a correction to the heuristic's scores, through a wrapper."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from mmwave_gym.seeds import TRAINING
from mmwave_lab import Entry, evaluate


class Residual(gym.ActionWrapper):
    """An action of zeros plays the heuristic, and each number scales one beam's coefficient."""

    def action(self, correction):
        return self.unwrapped.view().coefficient[0] * 10.0**correction


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000)
    parser.add_argument("--drops", type=int, default=50)
    options = parser.parse_args()

    envs = DummyVecEnv([lambda: Residual(gym.make("mmwave_gym:MmWave-Sounding-v0"))] * 16)
    quiet = {"log_std_init": -1.5}
    model = PPO(
        "MlpPolicy",
        envs,
        n_steps=64,
        batch_size=256,
        n_epochs=4,
        gamma=0.7,
        policy_kwargs=quiet,
        seed=0,
    )
    envs.seed(TRAINING.start)  # Small seeds name drops that `evaluate` plays.
    model.learn(options.steps)
    print(evaluate({"residual": Entry(model, wrap=Residual)}, task="sounding", drops=options.drops))
