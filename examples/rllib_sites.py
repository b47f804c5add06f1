"""Ray RLlib's multi-agent PPO through PettingZoo, with one policy for all sites, on loopback."""

import argparse
import os
import tempfile
from pathlib import Path

# Ray reads these when it is imported. The oddly named one keeps it on the loopback address.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")

import ray
import torch
from pettingzoo.utils import BaseParallelWrapper
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

import mmwave_gym
from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=15_000, help="of the whole network")
steps = parser.parse_args().steps


class TrainingDrops(BaseParallelWrapper):
    """Move RLlib's small seeds, which name drops that `evaluate` plays, to the training range."""

    def reset(self, seed=None, options=None):
        return super().reset(None if seed is None else TRAINING[seed], options)


def make_env(_):
    sites = mmwave_gym.parallel_env(task="dense", shared_reward=False)
    return ParallelPettingZooEnv(TrainingDrops(sites))


ray.tune.register_env("sites", make_env)
config = (
    PPOConfig()
    .environment("sites")
    .multi_agent(policies={"shared"}, policy_mapping_fn=lambda *_, **__: "shared")
    .env_runners(num_env_runners=0)
    .training(train_batch_size_per_learner=300, minibatch_size=256, num_epochs=10)
    .training(gamma=0.5, lr=1e-3)
    .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64], free_log_std=True))
    .debugging(seed=0)
)

with tempfile.TemporaryDirectory() as home:
    # Without this file, Ray asks cloud metadata servers where it runs, even with statistics off.
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    os.environ["HOME"] = home
    ray.init(address="local", num_cpus=1, include_dashboard=False)
    try:
        algorithm = config.build_algo()
        for _ in range(0, steps, config.train_batch_size_per_learner):
            algorithm.train()
        module = algorithm.get_module("shared")
        algorithm.stop()
    finally:
        ray.shutdown()


@torch.no_grad()
def policy(observation):
    """One site's action. `evaluate` gives each site a copy."""
    output = module.forward_inference({"obs": torch.as_tensor(observation)[None]})
    return output["action_dist_inputs"][0].chunk(2)[0].numpy()


print(evaluate({"rllib-sites": policy, "random": "random"}, drops=20, task="dense"))
