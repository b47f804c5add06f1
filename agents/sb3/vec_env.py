"""The native vector env behind the vector interface of Stable-Baselines3."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from mmwave_gym import checks, seeds
from mmwave_gym.envs.observations.observer import one_cell
from mmwave_gym.envs.options import check_reset_options
from mmwave_gym.envs.vector import MmWaveDiscreteVectorEnv, MmWaveVectorEnv


class SB3VecEnv(VecEnv):
    """Many cells that step in one kernel call, for any algorithm of Stable-Baselines3.

    It plays training drops only, whatever its seed, unless `split` names others. The `info` of an
    episode's last step also has `terminal_observation`, and `episode` as a `Monitor` writes it.

    Args:
        num_envs: The number of cells.
        discrete: Play `MmWaveDiscrete-v0`, not `MmWave-v0`.
        staggered: Cut each cell's first episode short by another amount, so that a short rollout
            holds every part of a drop.
        shared_drops: So many cells in a row play the same drops, in step with each other.
        **options: What `gym.make_vec` takes: `task`, `config`, `channels`, fields and so on.

    Attributes:
        step_seconds: The wall time spent in the native env's `step` so far, new drops included.
    """

    def __init__(
        self,
        num_envs: int = 64,
        *,
        discrete: bool = False,
        staggered: bool = False,
        shared_drops: int = 1,
        **options: Any,
    ) -> None:
        kind = MmWaveDiscreteVectorEnv if checks.flag("discrete", discrete) else MmWaveVectorEnv
        if options.get("channels") is not None and options.get("split") is None:
            options["split"] = "train"
        self.env = kind(num_envs, autoreset_mode="disabled", **options)
        self.step_seconds, self._made = 0.0, time.perf_counter()
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, int)
        self._first_ends, self._n_steps = np.zeros(num_envs, int), 0
        sharing = checks.integer("shared_drops", shared_drops, 1, num_envs)
        self._leaders = np.arange(num_envs) // sharing * sharing
        if checks.flag("staggered", staggered):
            self._first_ends[:] = self._leaders * (self.env.config.n_blocks / num_envs)
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        if sharing > 1:  # Each cell would draw drops of its own.
            self.seed()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Pick the drops of the next reset. With seed + i, runs 1 and 2 would share most drops."""
        if seed is not None:
            seed = checks.integer("seed", seed, 0, None)
        generator, drops = np.random.default_rng(seed), seeds.TRAINING
        drawn = generator.integers(drops.start, drops.stop, self.num_envs)
        self._seeds = drawn[self._leaders].tolist()
        return list(self._seeds)

    def reset(self) -> Any:
        """Start a new drop in every cell."""
        for options in self._options:
            check_reset_options(options)
        observations, info = self.env.reset(seed=self._seeds)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:], self._n_steps = 0, 0, 0
        self.reset_infos = _for_each_cell(info)
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Send one mega block in every cell."""
        began = time.perf_counter()
        observations, rewards, _, ended, info = self.env.step(self._actions)
        last, infos = observations, _for_each_cell(info)
        self._returns += rewards
        self._lengths += 1
        self._n_steps += 1
        ended |= self._first_ends == self._n_steps
        for each, truncated in zip(infos, ended.tolist(), strict=True):
            each["TimeLimit.truncated"] = truncated
        if ended.any():
            observations, info = self.env.reset(options={"reset_mask": ended})
            starts = _for_each_cell(info)
            for cell in np.flatnonzero(ended).tolist():
                episode = {"r": float(self._returns[cell]), "l": int(self._lengths[cell])}
                episode["t"] = round(time.perf_counter() - self._made, 6)
                infos[cell] |= {"terminal_observation": one_cell(last, cell), "episode": episode}
                self.reset_infos[cell] = starts[cell]
            self._returns[ended], self._lengths[ended] = 0, 0
        self.step_seconds += time.perf_counter() - began
        return observations, rewards.astype(np.float32), ended, infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute that the cells share, once for each. Raises AttributeError."""
        owner = self if attr_name in ("observation_space", "action_space") else self.env
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse: a cell's options are fixed."""
        raise AttributeError(f"{attr_name} cannot change to {value!r} now. Make a new env.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Return each cell's result of `action_masks` or `render`."""
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"env_method serves action_masks and render, not {method_name!r}.")
        results = getattr(self.env, method_name)(*args, **kwargs)
        return [None if results is None else results[i] for i in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]], indices: Any = None
    ) -> list[bool]:
        """Tell for each cell whether the class is `Monitor`, whose work this does."""
        return [issubclass(Monitor, wrapper_class) for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Return a frame of each cell."""
        return self.env_method("render")

    def close(self) -> None:
        """Close the native env."""
        self.env.close()


def _for_each_cell(info: dict[str, Any]) -> list[dict[str, Any]]:
    columns = {name: values for name, values in info.items() if not name.startswith("_")}
    columns |= {name: info[name].tolist() for name in ("gm_mbps", "score")}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
