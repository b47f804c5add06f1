"""The Stable-Baselines3 adapter, against that library's own vector env over single envs."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from agents import PPOSettings, SB3VecEnv
from agents.sb3.objective import Objective
from mmwave_gym import Config, seeds

CELL = Config(n_ues=5, n_rf_chains=2, n_bs_beams=8, n_blocks=4)


@pytest.mark.parametrize("name", ["MmWave", "MmWaveDiscrete"])
def test_it_equals_dummy_vec_env(name):
    ours = SB3VecEnv(3, discrete=name != "MmWave", config=CELL)
    theirs = DummyVecEnv([lambda: Monitor(gym.make(f"mmwave_gym:{name}-v0", config=CELL))] * 3)
    theirs._seeds = ours.seed(7)
    ours.action_space.seed(0)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for step in range(1, 10):
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        (*found, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(found, expected)
        for info, their_info in zip(infos, their_infos, strict=True):
            assert (
                info["TimeLimit.truncated"] == ("terminal_observation" in info) == (step % 4 == 0)
            )
            episode, their_episode = info.pop("episode", {}), their_info.pop("episode", {})
            assert (episode.pop("t", None) is None) == (their_episode.pop("t", None) is None)
            assert episode == pytest.approx(their_episode, abs=1e-5)
            np.testing.assert_equal(info, their_info)
        if name != "MmWave":
            np.testing.assert_equal(*(each.env_method("action_masks") for each in (ours, theirs)))


def test_neighbouring_seeds_share_no_drops_and_all_are_training_drops():
    envs = SB3VecEnv(64, config=CELL)
    drops = [*envs.seed(1), *envs.seed(2), *envs.seed(None)]
    assert len(set(drops)) == 3 * 64
    assert all(drop in seeds.TRAINING for drop in drops)
    assert envs.seed(1) == drops[:64]


def test_attributes():
    envs = SB3VecEnv(3, config=CELL)
    assert envs.get_attr("config", [0, 2]) == [CELL, CELL]
    assert envs.get_attr("action_space", 1) == [envs.action_space]
    assert not envs.has_attr("action_masks")
    for call in (
        lambda: envs.get_attr("nothing"),
        lambda: envs.set_attr("n_ues", 3),
        lambda: envs.env_method("reset"),
    ):
        with pytest.raises(AttributeError):
            call()


def test_maskable_ppo_heeds_the_masks():
    envs = SB3VecEnv(4, discrete=True, config=CELL)
    model = MaskablePPO("MlpPolicy", envs, n_steps=8, batch_size=32, n_epochs=1, seed=0).learn(32)
    masks, actions = model.rollout_buffer.action_masks, model.rollout_buffer.actions.astype(int)
    assert not masks.all()
    assert np.take_along_axis(masks, actions, axis=1).all()


def test_the_gm_objective_adds_up_to_the_log_of_what_was_delivered():
    envs = Objective(SB3VecEnv(2, config=CELL), PPOSettings(reward_scale=2), CELL)
    envs.seed(0)
    envs.reset()
    for _ in range(2):
        total, delivered = 0, 0
        for index in range(CELL.n_blocks):
            _, rewards, _, infos = envs.step(np.zeros((2, 5)))
            total += rewards / 2 * 10 / (index + 10)
            delivered += np.array([info["throughput"] for info in infos])
        np.testing.assert_allclose(total, np.log((delivered + 20) / 20).sum(1), rtol=1e-5)


def test_the_env_objective_only_scales():
    plain = SB3VecEnv(2, config=CELL)
    scaled = Objective(
        SB3VecEnv(2, config=CELL), PPOSettings(objective="env", reward_scale=2), CELL
    )
    for envs in (plain, scaled):
        envs.seed(0)
        envs.reset()
    actions = np.zeros((2, 5))
    np.testing.assert_allclose(scaled.step(actions)[1], 2 * plain.step(actions)[1])
