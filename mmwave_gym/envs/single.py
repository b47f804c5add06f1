"""The Gymnasium environments of one cell."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from numpy.typing import NDArray

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats
from mmwave_gym.config import ENV_OPTIONS, check_names
from mmwave_gym.controls import BEAMS
from mmwave_gym.envs.base import BaseEnv
from mmwave_gym.envs.cells import check_seed, drop_seed
from mmwave_gym.envs.observations.observer import one_cell, own_rewards
from mmwave_gym.envs.options import (
    Channels,
    ConfigLike,
    check_reset_options,
    resolve_options,
)
from mmwave_gym.scheduling.block import Allocation, MegaBlock
from mmwave_gym.world.own_world import OwnWorld


class MmWaveEnv(BaseEnv, gymnasium.Env[Any, Any]):
    """`MmWave-v0`: choose the analog beams of a millimetre-wave cell, once every mega block.

    Action: `Box(-1, 1)`, by default a score for each beam slot. The L slots in use with the highest
    scores are chosen, and ties go to the lower slot. Scores outside the box are ranked as they are.
    `controls` adds other parts, which `split_action` names. `step` also takes an `Allocation`.

    Observation: by default a float32 `Box`, with a row for each slot. `split_observation` names its
    parts.

    Reward: by default the rise in the sum over UEs of the log of their average rates, or with
    `reward="on-time"` the number of packets completed.

    Episode: one drop, truncated after `n_blocks` steps and never terminated. `reset(seed=s)` gives
    the drop that an evaluation calls s, and `reset()` gives a random training drop.

    Info: `throughput` [UEs] of the step and `gm_mbps` of the episode so far, both in Mbit/s,
    the episode's `score` so far, and `beams` [slots], which is true for those of the step.
    Beyond the ideal cell it also has, each [UEs], the step's `streams` and `failures`, and
    `margin_db` after it. Traffic adds the step's `arrived_mbit` and `completed` packets, and the
    episode's packets so far that are `due`, and were `on_time`.

    With several sites, it is the env of one central agent. The observation, the action and the
    arrays of `info` have the sites as their first axis. The reward is the sum of `site_rewards`,
    which `info` holds, and `gm_mbps` is over all UEs.

    Args:
        task: One of `TASKS`, whose fields the others go on top of. A task's id passes it.
        config: The cell, as a `Config` or a dict of its fields. Without it, the default one.
        channels: A `ChannelSet` or the path of one, in place of the built-in channel model.
        split: Which of its drops to use: "train", "validation", "test" or "all". Without it, the
            training drops if there are any.
        arrivals: The packets, in place of the traffic model: a function of `(rng, config)` that
            returns their UEs, times in seconds and sizes in Mbit, or a CSV file or folder.
        attenuation: A function of `(rng, config)` that returns losses in dB, [blocks, UEs] or
            [blocks, UEs, UE beams]. "file.py:name" can name either function.
        render_mode: "rgb_array" or "human".
        controls: Any of "beams", "weights", "margins", "users", "power" and "backoff".
        observation: "slots", "links" or "channel", or a function of the `View` that returns an
            array or a dict of arrays, with the cells first. "file.py:name" can name a function.
        **fields: Any field of `Config`. `reward` may also be a function of the `View` after the
            step, which returns [cells].
    """

    def __init__(
        self,
        *,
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
        check_names(fields, *ENV_OPTIONS)
        self._take_reward(fields)
        config, channels = resolve_options(config, channels, split, fields, task)
        world = OwnWorld.of(arrivals, attenuation)
        self._build(config, channels, 1, 1, render_mode, controls, observation, world)
        self.observation_space, self.action_space = self._spaces()
        self._steps_left = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a drop."""
        seed = check_seed(seed)
        check_reset_options(options)
        drawn = []
        if self._cells.world:  # It is asked first, so that its error leaves the env as it was.
            generator = copy.deepcopy(self.np_random) if seed is None else np_random(seed)[0]
            drawn = self._cells.draw_world([drop_seed(seed, generator)])
        super().reset(seed=seed)
        self._steps_left = 0
        drop = np.array([drop_seed(seed, self.np_random)], np.uint64)
        self._cells.reset(self._cells.everyone, drop, drawn)
        self._steps_left = self.config.n_blocks
        return self._show(self._cells.rewards.value)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Send one mega block, by an action or by a whole `Allocation`."""
        cells = self._cells
        if not self._steps_left:
            when = "The episode has ended" if cells.started[0] else "No episode has begun"
            raise ResetNeeded(f"{when}. Call reset() before step().")
        if isinstance(action, Allocation):
            cells.play(action if cells.site_axis else [action])
        elif isinstance(action, list | tuple) and any(isinstance(x, Allocation) for x in action):
            cells.play(action)
        else:
            cells.actions.accept(action, cells.site_axis, cells.layout)
            cells.step(cells.everyone)
        self._steps_left -= 1
        own = self._reward
        rewards = own_rewards(own, cells, cells.started) if own else cells.rewards.value
        observation, info = self._show(rewards)
        reward = (rewards.sum() if cells.site_axis else rewards).item()
        return observation, reward, False, not self._steps_left, info

    def mega_block(self) -> MegaBlock:
        """Return the mega block that the next action is for. Its beams are the slots in use."""
        if self._cells.site_axis:
            raise InputError(
                "There are several sites, so call mega_blocks(), which has each one's."
            )
        return self.mega_blocks()[0]

    def mega_blocks(self) -> list[MegaBlock]:
        """Return that of each site. `step` takes a list with an `Allocation` for each."""
        if not self._cells.started[0]:
            raise ResetNeeded("Call reset() before mega_block().")
        return self._cells.mega_blocks(0)

    def render(self) -> Any:
        """Draw the last mega block."""
        return self._frame(0)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._release()

    def _show(self, rewards: Floats) -> tuple[Any, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        cells = self._cells
        info: dict[str, Any] = {"throughput": None, "gm_mbps": cells.history.gm.item(0)}
        info["score"] = cells.rewards.score.item(0)
        for name, values in cells.first_info:
            info[name] = values.copy()
        if cells.site_axis:
            info["site_rewards"] = rewards.copy()
        elif self._observer.kind == "slots":
            return cells.observations[0].copy(), info
        return one_cell(self._observer(), 0), info


class MmWaveDiscreteEnv(MmWaveEnv):
    """`MmWaveDiscrete-v0`: `MmWave-v0` with one integer for each beam set.

    The sets of L slots are numbered in lexicographic order. Where there would be more than 4,096,
    they are the sets of a shortlist: the slots of highest coefficient in this mega block, in slot
    order. A set that names empty slots is completed with the lowest other slots in use.
    """

    _discrete = True

    def action_masks(self) -> NDArray[np.bool_]:
        """Return [actions], for each site: true for each distinct beam set of this drop, once."""
        if not self._cells.started[0]:
            raise ResetNeeded("Call reset() before action_masks().")
        cells = self._cells
        return cells.actions.masks(cells.source.drops.n_beams).reshape(*cells.site_axis, -1)
