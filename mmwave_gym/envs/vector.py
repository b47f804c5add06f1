"""The native vector environments: all cells step in one kernel call."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats
from mmwave_gym.config import ENV_OPTIONS, check_names
from mmwave_gym.controls import BEAMS
from mmwave_gym.envs.base import BaseEnv
from mmwave_gym.envs.cells import check_seed, drop_seed
from mmwave_gym.envs.observations.observer import one_cell, own_rewards
from mmwave_gym.envs.options import Channels, ConfigLike, check_reset_options, resolve_options
from mmwave_gym.world.own_world import OwnWorld

Mask = NDArray[np.bool_]
MAX_ENVS = 100_000
_OPTIONS = ("autoreset_mode", "max_episode_steps", "n_threads", "num_envs", *ENV_OPTIONS)
_MODES = {mode.name.lower().replace("_", "-"): mode for mode in AutoresetMode}


class MmWaveVectorEnv(BaseEnv, VectorEnv[Any, Any, Any]):
    """Many cells of `MmWave-v0`. It equals `SyncVectorEnv` over single envs, step for step.

    Args:
        num_envs: The number of cells.
        autoreset_mode: An `AutoresetMode`, or its name.
        max_episode_steps: Truncate episodes after this many steps, if that is under `n_blocks`.
        n_threads: Threads to spread the cells over. The results do not depend on it.

    The other arguments are those of `MmWaveEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        n_threads: int = 1,
        task: str | None = None,
        config: ConfigLike = None,
        channels: Channels = None,
        split: str | None = None,
        arrivals: Any = None,
        attenuation: Any = None,
        render_mode: str | None = None,
        controls: Sequence[str] = BEAMS,
        observation: Any = "slots",
        **fields: Any,
    ) -> None:
        check_names(fields, *_OPTIONS)
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        n_threads = min(checks.integer("n_threads", n_threads, 1, 1024), self.num_envs)
        self._mode = _autoreset_mode(autoreset_mode)
        self._take_reward(fields)
        config, channels = resolve_options(config, channels, split, fields, task)
        self._length = config.n_blocks
        if max_episode_steps is not None:
            limit = checks.integer("max_episode_steps", max_episode_steps, 1, 2**63 - 1)
            if limit > self._length:
                warnings.warn(
                    f"Episodes end after n_blocks={self._length} steps, before max_episode_steps="
                    f"{limit}. For longer ones, pass n_blocks={limit}.",
                    stacklevel=2,
                )
            self._length = min(self._length, limit)
        world = OwnWorld.of(arrivals, attenuation)
        self._build(
            config, channels, self.num_envs, n_threads, render_mode, controls, observation, world
        )
        self.metadata["autoreset_mode"] = self.autoreset_mode
        self.single_observation_space, self.single_action_space = self._spaces()
        self._first_sites = slice(None, None, config.n_sites)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._all = np.ones(self.num_envs, bool)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When a cell whose episode has ended starts the next."""
        return self._mode

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start new drops: cell i gets seed + i, or entry i of a list of seeds.

        `options={"reset_mask": mask}` resets only the cells where `mask` is true.
        """
        check_reset_options(options, "reset_mask")
        mask = np.asarray((options or {}).get("reset_mask", self._all))
        if mask.dtype != bool or mask.shape != self._all.shape or not mask.any():
            raise InputError(
                f"reset_mask must be {self.num_envs} booleans with at least one true, not {mask}."
            )
        seeds = self._seed_list(seed)
        restart = self._next_drops(mask, seeds)
        super().reset(seed=seeds[0])
        restart()
        return self._observe(), self._info(mask, self._cells.rewards.value)

    def step(self, actions: Any) -> tuple[Any, Floats, Mask, Mask, dict[str, Any]]:
        """Send one mega block in every cell."""
        cells = self._cells
        if not cells.started.all():
            raise ResetNeeded("Not every cell has begun an episode. Call reset() before step().")
        ended = cells.history.index[self._first_sites] >= self._length
        any_ended = ended.any()
        if any_ended and self._mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"The episodes of cells {np.flatnonzero(ended).tolist()} have ended, and autoreset "
                "is disabled. Call reset(options={'reset_mask': ...}) before step()."
            )
        cells.actions.accept(actions, (self.num_envs, *cells.site_axis), cells.layout)
        same_step = self._mode is AutoresetMode.SAME_STEP
        ending = cells.history.index[self._first_sites] + 1 >= self._length if same_step else ended
        restart = self._next_drops(ending) if (same_step or any_ended) and ending.any() else None
        cells.step(np.flatnonzero(~ended) if any_ended else cells.everyone)
        rewards = own_rewards(self._reward, cells, ~ended) if self._reward else None
        if restart and not same_step:
            restart()
        rewards = cells.rewards.value.copy() if rewards is None else rewards
        truncated = cells.history.index[self._first_sites] >= self._length
        final, shown = {}, rewards
        if restart and same_step:
            final = self._final(truncated, rewards)
            restart()
            shown = rewards * ~truncated.repeat(self.config.n_sites)
        info = self._info(self._all, shown) | final
        if cells.site_axis:
            rewards = cells.by_network(rewards).sum(axis=1)
        return self._observe(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def render(self) -> Any:
        """Draw the last mega block of every cell. A window shows the first cell alone."""
        if self.render_mode == "rgb_array":
            return tuple(self._frame(cell) for cell in range(self.num_envs))
        return self._frame(0)

    def close_extras(self, **_: Any) -> None:
        """End the threads, and close the window if there is one."""
        if hasattr(self, "_cells"):  # Gymnasium also closes an env that failed to build.
            self._release()

    def _seed_list(self, seed: Any) -> list[int | None]:
        if not isinstance(seed, list | tuple) and np.ndim(seed) == 0:
            first = check_seed(seed)
            seed = [None if first is None else first + i for i in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"seed must be one seed or {self.num_envs} of them, not {len(seed)}.")
        return [check_seed(each) for each in seed]

    def _next_drops(
        self, mask: Mask, seeds: Sequence[int | None] | None = None
    ) -> Callable[[], None]:
        """Return the function that restarts some cells. A user's world fails now, if it does."""
        cells, generators, drops = np.flatnonzero(mask), {}, []
        for cell in cells.tolist():
            seed, generator = seeds[cell] if seeds else None, self._generators.get(cell)
            if seed is not None or generator is None:
                generator = np_random(seed)[0]
            elif self._cells.world:
                generator = np.random.Generator(copy.copy(generator.bit_generator))
            generators[cell] = generator
            drops.append(drop_seed(seed, generator))
        drawn = self._cells.draw_world(drops)

        def restart() -> None:
            self._generators |= generators
            self._cells.reset(cells, np.array(drops, np.uint64), drawn)

        return restart

    def _observe(self) -> Any:
        if self.render_mode == "human":
            self.render()
        return self._observer()

    def _info(self, mask: Mask, rewards: Floats) -> dict[str, Any]:
        cells, info = self._cells, {}
        arrays = cells.info | {"gm_mbps": cells.history.gm[self._first_sites]}
        arrays["score"] = cells.rewards.score[self._first_sites]
        if cells.site_axis:
            arrays["site_rewards"] = cells.by_network(rewards)
        for name, values in arrays.items():
            info[name] = values.copy() if mask is self._all else (values.T * mask).T.copy()
            info[f"_{name}"] = mask.copy()
        return info

    def _final(self, ended: Mask, rewards: Floats) -> dict[str, Any]:
        observations, last = np.full(self.num_envs, None, object), self._observer()
        for cell in np.flatnonzero(ended).tolist():
            observations[cell] = one_cell(last, cell)
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._info(ended, rewards),
            "_final_info": ended.copy(),
        }


class MmWaveDiscreteVectorEnv(MmWaveVectorEnv):
    """Many cells of `MmWaveDiscrete-v0`."""

    _discrete = True

    def action_masks(self) -> Mask:
        """Return [cells, actions]: true for each distinct beam set of a cell's drop, once."""
        if not self._cells.started.all():
            raise ResetNeeded("Call reset() before action_masks().")
        cells = self._cells
        return cells.by_network(cells.actions.masks(cells.source.drops.n_beams))


def _autoreset_mode(mode: Any) -> AutoresetMode:
    for known in AutoresetMode:
        if mode is known or (isinstance(mode, str) and mode.lower() == known.value.lower()):
            return known
    return _MODES[checks.choice("autoreset_mode", mode, _MODES)]
