"""What the single and the vector env have in common."""

import copy
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import FIELD_NAMES, Config
from mmwave_gym.controls import check_controls
from mmwave_gym.envs.cells import AgentCells
from mmwave_gym.envs.observations.layout import check_observation
from mmwave_gym.envs.observations.observer import Observer
from mmwave_gym.envs.options import (
    plain,
)
from mmwave_gym.envs.view import View
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.user_code.code import as_code, is_code, name_of
from mmwave_gym.world.own_world import OwnWorld

if TYPE_CHECKING:
    from mmwave_gym.envs.drawing.viewer import Viewer


class BaseEnv:
    """An env's cells, its fixed options, its observer and its viewer."""

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 5}  # noqa: RUF012
    render_mode: str | None
    _discrete: ClassVar[bool] = False
    _spec: EnvSpec | None = None

    def _build(
        self,
        config: Config,
        channels: ChannelSet | None,
        n_cells: int,
        n_threads: int,
        render_mode: str | None,
        controls: Any,
        observation: Any,
        world: OwnWorld,
    ) -> None:
        self.metadata = copy.deepcopy(self.metadata)
        if render_mode is not None:
            modes = [mode.replace("_", "-") for mode in self.metadata["render_modes"]]
            render_mode = checks.choice("render_mode", render_mode, modes).replace("-", "_")
        controls, observation = check_controls(controls), check_observation(observation)
        for control, name in (("users", "user_selection"), ("power", "power")):
            if control in controls and (value := getattr(config, name)) != getattr(Config, name):
                warnings.warn(
                    f"{name}={value!r} does nothing with the control {control!r}.", stacklevel=3
                )
        self._cells = AgentCells(
            config, channels, n_cells, controls, self._discrete, n_threads, world
        )
        self.render_mode, self._observer = render_mode, Observer(self._cells, observation)
        self._viewer: Viewer | None = None
        self.site_observation_space: gymnasium.Space[Any] = self._observer.space
        self.site_action_space = self._cells.actions.space()

    def _spaces(self) -> list[gymnasium.Space[Any]]:
        """Return one env's spaces of observations and actions: a site's, for all its sites."""
        spaces, n_sites = [self.site_observation_space, self.site_action_space], self.config.n_sites
        return [batch_space(each, n_sites) for each in spaces] if n_sites > 1 else spaces

    def _take_reward(self, fields: dict[str, Any]) -> None:
        """Take a reward of the user's own out of the fields. The Config keeps the built-in one."""
        is_own = is_code(fields.get("reward"))
        self._reward = as_code("reward", fields.pop("reward")) if is_own else None

    @property
    def controls(self) -> tuple[str, ...]:
        """What the action decides, in the order of its parts."""
        return tuple(self._cells.layout.shapes)

    @property
    def observation_source(self) -> Any:
        """What `observation=` takes to give another env the same one."""
        return self._observer.kind

    @property
    def observation_name(self) -> str:
        """The name of its built-in observation, or of the user's function."""
        return name_of(self._observer.kind)

    def split_action(self, action: Any) -> Any:
        """Name the parts of an action, or of a batch, by their controls. They are views of it.

        `beams` is [..., slots], `weights`, `margins` and `backoff` are [..., UEs], and `users` and
        `power` are [..., RBLs, links].
        """
        if self._discrete:
            raise InputError("A discrete action has no parts: it is the number of a beam set.")
        return self._cells.layout.split(action)

    def view(self) -> View:
        """Return what the BS knows, as arrays with the cells on their first axis."""
        if not self._cells.started.all():
            raise ResetNeeded("Call reset() before view().")
        return View(self._cells)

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
        """Return `Cells.counts`: the episodes' streams, failures and packets [envs, all UEs]."""
        return self._cells.counts()

    def _frame(self, cell: int) -> NDArray[np.uint8] | None:
        if self.render_mode is None:
            gymnasium.logger.warn("render() draws nothing unless the env has a render_mode.")
            return None
        if not self._cells.started[cell]:
            raise ResetNeeded("Call reset() before render().")
        if self._viewer is None:
            from mmwave_gym.envs.drawing.viewer import Viewer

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
    def refuse(_: BaseEnv, value: Any) -> None:
        raise AttributeError(f"{name} cannot change to {value!r} now. Make a new env.")

    # Libraries probe for attributes named `window` (a viewer's) and `reward` (a wrapper's).
    hidden = name in ("window", "reward")
    return property(None if hidden else lambda env: getattr(env.config, name), refuse)


# Setting `env.n_ues = 20` would otherwise pass in silence, and do nothing.
for _name in FIELD_NAMES:
    setattr(BaseEnv, _name, _fixed_option(_name))
