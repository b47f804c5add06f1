"""A run knows the code that it was trained with, and shows it the same as in play."""

import json
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import agents
from mmwave_lab import evaluate

from helpers.loops import CELL, SCORES, TINY

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
IMAGE = np.arange(90, dtype=np.uint8).reshape(6, 5, 3)


def train(out, steps=8, seed=0, **options):
    sizes = {"n_envs": 2, "rollout_steps": 4, "batch_size": 8, "validation_drops": 1}
    settings = agents.PPOSettings(steps=steps, seed=seed, **sizes)
    return agents.train(settings, out, config=CELL, **options)


def energy(view, price):
    return view.gm_reward - price * view.streams.sum(axis=1)


def priced(price):
    return lambda view: energy(view, price)


@pytest.mark.filterwarnings("ignore:.*different way")
@pytest.mark.parametrize("reward", [lambda price: partial(energy, price=price), priced])
def test_rewards_at_two_prices_are_no_seeds_of_one_agent(reward):
    for seed, price in enumerate([0, 0, 5]):
        train(f"run{seed}", seed=seed, reward=reward(price))
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*different way")
        evaluate("run0,run1", drops=1)
        train("run0", 16, reward=reward(0), resume=True)
    with pytest.warns(UserWarning, match="own reward: the code of .* is not the same"):
        evaluate("run0,run2", drops=1)
    with pytest.warns(UserWarning, match="trained with the reward .* is not the same"):
        train("run0", 24, reward=reward(5), resume=True)
    with pytest.warns(UserWarning, match="own reward"):
        evaluate("run0,run1", drops=1)
    for name in ("run1", "run2"):  # as an earlier release wrote them
        record = json.loads(Path(name, "config.json").read_text())
        del record["code"]["reward"]["identity"]
        Path(name, "config.json").write_text(json.dumps(record | {"format_version": 4}))
    with pytest.warns(UserWarning, match="cannot be shown, and is assumed"):
        evaluate("run1,run2", drops=1)


def test_a_run_from_windows_finds_its_file_inside_it():
    Path("ideas.py").write_text("def features(view):\n    return view.chosen * 1.0\n")
    train("run", observation="ideas.py:features")
    Path("ideas.py").rename("run/ideas.py")
    record = json.loads(Path("run/config.json").read_text())
    record["code"]["observation"]["address"] = r"C:\Users\me\ideas.py:features"
    Path("run/config.json").write_text(json.dumps(record))
    with warnings.catch_warnings(action="error"):
        assert agents.load("run", trust_code=True)(np.zeros(6)).shape == (6,)


@pytest.mark.parametrize("in_a_dict", [False, True])
def test_a_network_sees_an_image_as_it_is(in_a_dict):
    space = gym.spaces.Box(0, 255, IMAGE.shape, np.uint8)

    def picture(view):
        images = np.repeat(IMAGE[None], len(view.chosen), axis=0)
        return {"image": images} if in_a_dict else images

    class Picky(torch.nn.Linear):
        def __init__(self, observation_space, action_space):
            super().__init__(IMAGE.size, action_space.shape[0] + 1)

        def forward(self, observations):
            images = observations["image"] if in_a_dict else observations
            assert not images.any() or (images.numpy() == IMAGE).all()
            out = super().forward(images.flatten(1) / 255)
            return out[:, 1:], out[:, 0]

    picture.space = gym.spaces.Dict(image=space) if in_a_dict else space
    assert train("run", observation=picture, network=Picky)["step"] == 8


def test_the_vector_env_gives_true_returns_behind_a_normaliser():
    model, returns = PPO("MlpPolicy", agents.SB3VecEnv(2, config=CELL), **TINY), []
    for wrap in (lambda envs: envs, partial(VecNormalize, norm_obs=False)):
        (envs := wrap(agents.SB3VecEnv(2, config=CELL))).seed(0)
        returns.append(evaluate_policy(model, envs, 2)[0])
    assert returns[0] == pytest.approx(returns[1])


@pytest.mark.parametrize("name", ["MmWaveFlip", "ClipAction", "Monitor"])
def test_a_users_wrapper_is_not_taken_for_a_harmless_one_of_that_name(name):
    wrapper = type(name, (gym.ActionWrapper,), {"action": lambda self, action: -action})
    envs = [wrapper(gym.make(SCORES, config=CELL))]
    if name == "ClipAction":
        envs.append(SubprocVecEnv([lambda: envs[0]], "fork"))
    for env in envs:
        with pytest.raises(ValueError, match=f"trained behind {name}"):
            evaluate(PPO("MlpPolicy", env, **TINY), CELL, 1)
        env.close()
