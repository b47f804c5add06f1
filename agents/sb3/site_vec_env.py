"""Networks of several sites as a batch of lone cells, so that one policy learns from all sites."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from agents.sb3.vec_env import SB3VecEnv
from mmwave_gym.envs.observations.observer import one_cell


class SiteVecEnv(VecEnvWrapper):
    """Each site is an env, with its own observation, action and reward."""

    def __init__(self, venv: SB3VecEnv) -> None:
        native = venv.env
        self.venv, self._shape = venv, (venv.num_envs, native.config.n_sites)
        self.class_attributes: dict[str, Any] = {}
        spaces = native.site_observation_space, native.site_action_space
        VecEnv.__init__(self, int(np.prod(self._shape)), *spaces)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute that all sites share, once for each."""
        return self.venv.get_attr(attr_name, 0) * len(list(self._get_indices(indices)))

    def reset(self) -> Any:
        """Start a new drop in every network."""
        return _flat(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self.venv.step_async(actions.reshape(*self._shape, *actions.shape[1:]))

    def step_wait(self) -> VecEnvStepReturn:
        """Send one mega block at every site."""
        observations, _, ended, infos = self.venv.step_wait()
        n_sites, own = self._shape[1], []
        for info in infos:
            for site in range(n_sites):
                own.append({"throughput": info["throughput"][site]})
                own[-1]["TimeLimit.truncated"] = info["TimeLimit.truncated"]
                if "episode" in info:
                    own[-1]["terminal_observation"] = one_cell(info["terminal_observation"], site)
                    own[-1]["episode"] = info["episode"]
        rewards = np.concatenate([info["site_rewards"] for info in infos], dtype=np.float32)
        return _flat(observations), rewards, ended.repeat(n_sites), own


def _flat(observations: Any) -> Any:
    if isinstance(observations, dict):
        return {key: _flat(each) for key, each in observations.items()}
    return observations.reshape(-1, *observations.shape[2:])
