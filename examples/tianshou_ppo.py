"""Tianshou's PPO, which scores the beams."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic
from torch.distributions import Independent, Normal

from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
options = parser.parse_args()
steps, task = options.steps, options.task

torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002  (Tianshou shuffles with the global generator)
envs = DummyVectorEnv([lambda: gym.make("mmwave_gym:MmWave-v0", task=task)] * 16)
envs.seed(TRAINING.start)  # Small seeds name drops that `evaluate` plays.
observations, actions = envs.observation_space[0], envs.action_space[0]


def body():
    return Net(state_shape=observations.shape, hidden_sizes=[64, 64], activation=torch.nn.Tanh)


policy = ProbabilisticActorPolicy(
    actor=ContinuousActorProbabilistic(
        preprocess_net=body(), action_shape=actions.shape, unbounded=True
    ),
    dist_fn=lambda mean_and_deviation: Independent(Normal(*mean_and_deviation), 1),
    action_space=actions,
    action_scaling=False,
    deterministic_eval=True,
)
algorithm = PPO(
    policy=policy,
    critic=ContinuousCritic(preprocess_net=body()),
    optim=AdamOptimizerFactory(lr=1e-3),
    gamma=0.5,
    ent_coef=0.0,
)
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(2048, len(envs))),
        max_epochs=1,
        epoch_num_steps=steps,
        collection_step_num_env_steps=2048,
        update_step_num_repetitions=10,
        batch_size=256,
        show_progress=False,
    )
)

policies = {"tianshou-ppo": policy.compute_action, "random": "random", "heuristic": "heuristic"}
print(evaluate(policies, drops=50, task=task))
