"""The Gymnasium environments of one cell."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.config import ENV_OPTIONS, FIELD_NAMES, Config, check_names
from mmwave_gym.envs.cells import AgentCells, check_seed, drop_seed
from mmwave_gym.envs.observation import Singles, observation_space
from mmwave_gym.envs.options import (
    Channels,
    ConfigLike,
    check_reset_options,
    plain,
    resolve_options,
)
from mmwave_gym.scheduling.block import MegaBlock

if TYPE_CHECKING:
    from mmwave_gym.envs.rendering import Viewer


class CellsOwner:
    """What the single and the vector env have in common: cells, fixed options and a viewer."""

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 5}  # noqa: RUF012
    render_mode: str | None
    _discrete: ClassVar[bool] = False
    _spec: EnvSpec | None = None

    def _build(self, cells: AgentCells, render_mode: str | None) -> None:
        self.metadata = copy.deepcopy(self.metadata)
        if render_mode is not None:
            modes = [mode.replace("_", "-") for mode in self.metadata["render_modes"]]
            render_mode = checks.choice("render_mode", render_mode, modes).replace("-", "_")
        self.render_mode, self._cells = render_mode, cells
        self._viewer: Viewer | None = None

    @property
    def config(self) -> Config:
        """The cell's configuration."""
        return self._cells.config

    @property
    def spec(self) -> EnvSpec | None:
        """How Gymnasium made this env, with the arguments in forms that `to_json` can write."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        # An id cannot register the length, which is a field. Wrappers look for it here.
        self._spec = spec and replace(
            spec,
            kwargs=plain(spec.kwargs),
            max_episode_steps=spec.max_episode_steps or self.config.n_blocks,
        )

    def drop_counts(self) -> dict[str, NDArray[np.int64]]:
        """Return `Cells.counts`: streams, failures and packets [cells, UEs] of the episodes."""
        return self._cells.counts()

    def _frame(self, cell: int) -> NDArray[np.uint8] | None:
        if self.render_mode is None:
            gymnasium.logger.warn("render() draws nothing unless the env has a render_mode.")
            return None
        if not self._cells.started[cell]:
            raise ResetNeeded("Call reset() before render().")
        if self._viewer is None:
            from mmwave_gym.envs.rendering import Viewer

            self._viewer = Viewer(self.render_mode, self.metadata["render_fps"])
        return self._viewer.render(self._cells, cell)

    def _release(self) -> None:
        self._cells.close()
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_viewer": None}


def _fixed_option(name: str) -> property:
    def refuse(_: CellsOwner, value: Any) -> None:
        raise AttributeError(f"{name} cannot change to {value!r} now. Make a new env.")

    # Libraries probe for attributes named `window` (a viewer's) and `reward` (a wrapper's).
    hidden = name in ("window", "reward")
    return property(None if hidden else lambda env: getattr(env.config, name), refuse)


# Setting `env.n_ues = 20` would otherwise pass in silence, and do nothing.
for _name in FIELD_NAMES:
    setattr(CellsOwner, _name, _fixed_option(_name))


class MmWaveEnv(CellsOwner, gymnasium.Env[Singles, Any]):
    """`MmWave-v0`: choose the analog beams of a millimetre-wave cell, once every mega block.

    Action: `Box(-1, 1)`, a score for each beam slot. The L slots in use with the highest scores
    are chosen, and ties go to the lower slot. Scores outside the box are ranked as they are.

    Observation: a float32 `Box`, with a row for each slot. `split_observation` names its parts.

    Reward: the rise in the sum over UEs of the log of their average rates, or with
    `reward="on-time"` the number of packets completed.

    Episode: one drop, truncated after `n_blocks` steps and never terminated. `reset(seed=s)` gives
    the drop that an evaluation calls s, and `reset()` gives a random training drop.

    Info: `throughput` [UEs] of the step and `gm_mbps` of the episode so far, both in Mbit/s.
    Beyond the ideal cell it also has, each [UEs], the step's `streams` and `failures`, and
    `margin_db` after it. Traffic adds the step's `arrived_mbit` and `completed` packets, and the
    episode's packets so far that are `due`, and were `on_time`.

    Args:
        task: One of `TASKS`, whose fields the others go on top of. A task's id passes it.
        config: The cell, as a `Config` or a dict of its fields. Without it, the default one.
        channels: A `ChannelSet` or the path of one, in place of the built-in channel model.
        split: Which of its drops to use: "train", "validation", "test" or "all". Without it, the
            training drops if there are any.
        render_mode: "rgb_array" or "human".
        **fields: Any field of `Config`.
    """

    def __init__(
        self,
        *,
        task: str | None = None,
        config: ConfigLike = None,
        channels: Channels = None,
        split: str | None = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        check_names(fields, *ENV_OPTIONS)
        config, channels = resolve_options(config, channels, split, fields, task)
        self._build(AgentCells(config, channels, 1, self._discrete), render_mode)
        self.observation_space: gymnasium.Space[Any] = observation_space(config)
        self.action_space = self._cells.actions.space()
        self._steps_left = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        """Start a drop."""
        seed = check_seed(seed)
        check_reset_options(options)
        super().reset(seed=seed)
        self._steps_left = 0
        drop = np.array([drop_seed(seed, self.np_random)], np.uint64)
        self._cells.reset(self._cells.everyone, drop)
        self._steps_left = self.config.n_blocks
        return self._show()

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        """Send one mega block on the action's beams."""
        cells = self._cells
        if not self._steps_left:
            when = "The episode has ended" if cells.started[0] else "No episode has begun"
            raise ResetNeeded(f"{when}. Call reset() before step().")
        cells.actions.accept(action, ())
        cells.step(cells.everyone)
        self._steps_left -= 1
        observation, info = self._show()
        return observation, cells.rewards.value.item(), False, not self._steps_left, info

    def mega_block(self) -> MegaBlock:
        """Return the mega block that the next action is for. Its beams are the slots in use."""
        if not self._cells.started[0]:
            raise ResetNeeded("Call reset() before mega_block().")
        return self._cells.mega_block(0)

    def render(self) -> Any:
        """Draw the last mega block."""
        return self._frame(0)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._release()

    def _show(self) -> tuple[Singles, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        history = self._cells.history
        info = {"throughput": history.throughput[0].copy(), "gm_mbps": history.gm.item()}
        for name, values in self._cells.feedback.items():
            info[name] = values[0].copy()
        return self._cells.observations[0].copy(), info


class MmWaveDiscreteEnv(MmWaveEnv):
    """`MmWaveDiscrete-v0`: `MmWave-v0` with one integer for each beam set.

    The sets of L slots are numbered in lexicographic order. Where there would be more than 4,096,
    they are the sets of a shortlist: the slots of highest coefficient in this mega block, in slot
    order. A set that names empty slots is completed with the lowest other slots in use.
    """

    _discrete = True

    def action_masks(self) -> NDArray[np.bool_]:
        """Return [actions]: true for each distinct beam set of this drop, once."""
        if not self._cells.started[0]:
            raise ResetNeeded("Call reset() before action_masks().")
        return self._cells.actions.masks(self._cells.source.drops.n_beams[0])
