"""The reward that training sees."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from agents.settings import Settings
from mmwave_gym.config import Config
from mmwave_gym.envs.reward import gm_reward


class Objective(VecEnvWrapper):
    """Shifts and scales the reward, and for the objective "gm" takes `gm_reward` instead."""

    def __init__(self, venv: VecEnv, settings: Settings, config: Config) -> None:
        # The buffers of Stable-Baselines3 cannot hold a lone number, so each gets an axis.
        super().__init__(venv, _each(venv.observation_space, _box_with_axis, spaces.Dict))
        self._settings, self._config = settings, config
        self._delivered = np.zeros((self.num_envs, config.n_ues))
        self._index = np.zeros(self.num_envs)

    def reset(self) -> Any:
        """Start a new drop in every cell."""
        self._delivered[:], self._index[:] = 0, 0
        return _each(self.venv.reset(), _with_axis)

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
        for cell in np.flatnonzero(ended):
            last = infos[cell]["terminal_observation"]
            infos[cell]["terminal_observation"] = _each(last, np.atleast_1d)
        return _each(observations, _with_axis), rewards, ended, infos


def _each(parts: Any, change: Callable[[Any], Any], kind: type = dict) -> Any:
    if not isinstance(parts, Mapping):
        return change(parts)
    return kind({key: change(each) for key, each in parts.items()})


def _with_axis(batch: Any) -> Any:
    return batch[:, None] if batch.ndim == 1 else batch


def _box_with_axis(space: Any) -> Any:
    return space if space.shape else spaces.Box(-np.inf, np.inf, (1,), np.float32)
