"""Ray RLlib's PPO, sampling in a worker process. Nothing leaves 127.0.0.1."""

import argparse
import os
import tempfile
from pathlib import Path

# Ray reads these when it is imported. The oddly named one keeps it on the loopback address.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")

import gymnasium as gym
import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
options = parser.parse_args()
steps, task = options.steps, options.task


class TrainingDrops(gym.Wrapper):
    """Move RLlib's small seeds, which name drops that `evaluate` plays, to the training range."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=None if seed is None else TRAINING[seed], options=options)


ray.tune.register_env("cell", lambda _: TrainingDrops(gym.make("mmwave_gym:MmWave-v0", task=task)))
config = (
    PPOConfig()
    .environment("cell")
    .env_runners(num_env_runners=1, num_envs_per_env_runner=16)
    .training(train_batch_size_per_learner=2048, minibatch_size=256, num_epochs=10)
    .training(gamma=0.5, lr=1e-3)
    .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], free_log_std=True))
    .debugging(seed=0)
)

with tempfile.TemporaryDirectory() as home:
    # Without this file, Ray asks cloud metadata servers where it runs, even with statistics off.
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    os.environ["HOME"] = home
    ray.init(address="local", num_cpus=2, include_dashboard=False)
    try:
        algorithm = config.build_algo()
        for _ in range(0, steps, config.train_batch_size_per_learner):
            algorithm.train()
        module = algorithm.get_module()
        algorithm.stop()
    finally:
        ray.shutdown()


@torch.no_grad()
def policy(observation):
    output = module.forward_inference({"obs": torch.as_tensor(observation)[None]})
    means, _log_deviations = output["action_dist_inputs"][0].chunk(2)
    return means.numpy()


print(
    evaluate(
        {"rllib-ppo": policy, "random": "random", "heuristic": "heuristic"}, drops=50, task=task
    )
)
