"""The reward that training sees."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from agents.settings import StepSettings
from mmwave_gym.config import Config
from mmwave_gym.envs.reward import gm_reward


class Objective(VecEnvWrapper):
    """Shifts and scales the reward, and for the objective "gm" takes `gm_reward` instead."""

    def __init__(self, venv: VecEnv, settings: StepSettings, config: Config) -> None:
        super().__init__(venv, _plain_space(venv.observation_space))
        self._settings, self._config = settings, config
        self._delivered = np.zeros((self.num_envs, config.n_ues))
        self._index, self._so_far = np.zeros(self.num_envs), RunningMeanStd(epsilon=1e-30)

    def reset(self) -> Any:
        """Start a new drop in every cell."""
        self._delivered[:], self._index[:] = 0, 0
        return _shaped(self.venv.reset(), self.observation_space, -1)

    def step_wait(self) -> VecEnvStepReturn:
        """Step every cell."""
        observations, rewards, ended, infos = self.venv.step_wait()
        if self._settings.objective == "gm":
            throughput = np.array([info["throughput"] for info in infos])
            rewards = gm_reward(self._config, throughput, self._delivered, self._index)
            rewards = rewards.astype(np.float32)
            self._delivered += throughput
            self._index += 1
            self._delivered[ended], self._index[ended] = 0, 0
        if (n_sites := self._config.n_sites) > 1:
            means = rewards.reshape(-1, n_sites).mean(axis=1).repeat(n_sites)
            rewards = rewards + self._settings.cooperation * (means - rewards)
        rewards = (rewards - self._settings.reward_offset) * self._settings.reward_scale
        if self._settings.policy == "staged":  # So a reward in any unit needs no tuning.
            self._so_far.update(rewards)
            spread = np.sqrt(self._so_far.var) + 1e-4 * abs(self._so_far.mean) + 1e-30
            rewards = ((rewards - self._so_far.mean) / spread).astype(np.float32)
        for cell in np.flatnonzero(ended):
            last = infos[cell]["terminal_observation"]
            infos[cell]["terminal_observation"] = _shaped(last, self.observation_space)
        return _shaped(observations, self.observation_space, -1), rewards, ended, infos


def _plain_space(space: Any) -> Any:
    """Flatten a lone number, which SB3's buffers cannot hold, and an image, whose axes it swaps."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict({key: _plain_space(each) for key, each in space.items()})
    if not space.shape:
        return spaces.Box(-np.inf, np.inf, (1,), np.float32)
    return spaces.flatten_space(space) if is_image_space(space) else space


def _shaped(parts: Any, space: Any, *batch: int) -> Any:
    if isinstance(parts, Mapping):
        return {key: _shaped(each, space[key], *batch) for key, each in parts.items()}
    return parts.reshape(*batch, *space.shape)
