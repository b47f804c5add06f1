"""A small cell, and plain loops that play a policy on it."""

import random

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv

import agents
from mmwave_gym import Config, split_observation

CELL = Config(n_ues=6, n_rf_chains=2, n_rbls=4, n_blocks=12)
FLAGS = ["--n-ues=6", "--n-rf-chains=2", "--n-rbls=4", "--n-blocks=12", "--drops=2", "--jobs=1"]
SEEDS = range(3, 9)
SCORES, SETS = "mmwave_gym:MmWave-v0", "mmwave_gym:MmWaveDiscrete-v0"
TINY = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}


def worth(observation):
    return split_observation(observation).relative_coefficient


def loop(begin, env_id=SCORES):
    """The UEs' throughputs [drops, UEs]. `begin(seed, env)` gives a new policy for a drop."""
    env, drops = gym.make(env_id, config=CELL), []
    for seed in SEEDS:
        observation, _ = env.reset(seed=seed)
        act, total, ended = begin(seed, env.unwrapped), 0, False
        while not ended:
            observation, _, _, ended, info = env.step(act(observation))
            total = total + info["throughput"]
        drops.append(total / CELL.n_blocks)
    return np.array(drops)


def sb3_loop(model, wrap=lambda envs: envs, env_id=SCORES):
    """The same, with the library's own wrappers and its way to carry a state."""
    drops = []
    for seed in SEEDS:
        envs = wrap(DummyVecEnv([lambda: gym.make(env_id, config=CELL)]))
        envs.seed(seed)
        observations, state, total = envs.reset(), None, 0
        for block in range(CELL.n_blocks):
            start = np.array([block == 0])
            actions, state = model.predict(observations, state, start, deterministic=True)
            observations, _, _, infos = envs.step(actions)
            total = total + infos[0]["throughput"]
        drops.append(total / CELL.n_blocks)
    return np.array(drops)


def vec_env(**options):
    return agents.SB3VecEnv(2, config=CELL, **options)


def by_chance(observation):
    return np.random.rand(6) * random.random() + torch.rand(6).numpy()  # noqa: NPY002


def seed_everything(seed, _):
    random.seed(seed), np.random.seed(seed), torch.manual_seed(seed)  # noqa: NPY002
    return by_chance
