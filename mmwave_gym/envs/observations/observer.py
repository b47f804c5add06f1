"""What an agent gets from the cells: a built-in observation and reward, or the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mmwave_gym import seeds
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Floats, zeros
from mmwave_gym.envs.cells import AgentCells
from mmwave_gym.envs.observations.layout import LIMIT, built_in_space, check_observation
from mmwave_gym.envs.observations.links import observe_links
from mmwave_gym.envs.observations.neighbours import Neighbours
from mmwave_gym.envs.view import Array, View
from mmwave_gym.user_code.code import Code


class Observer:
    """Gives the observations of all envs: an array, or a dict of them, with the envs first.

    Attributes:
        kind: The name of a built-in observation, or the user's function.
        space: Of one cell's observation, which is one site's.
    """

    def __init__(self, cells: AgentCells, observation: Any) -> None:
        self._cells, self.kind = cells, check_observation(observation)
        self.space: Any
        if self.kind != "slots":
            # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise
            # each step's arrays come fresh from the system, which costs as much as filling them.
            np.empty(30 * 2**20, np.uint8)
        if isinstance(self.kind, str):
            self.space = built_in_space(self.kind, cells.config)
        elif (space := getattr(self.kind.function, "space", None)) is not None:
            parts = space.values() if isinstance(space, spaces.Dict) else [space]
            if not all(isinstance(x, spaces.Space) and x.shape is not None for x in parts):
                raise InputTypeError(
                    f"{self.kind}.space must be a Box or a Dict of them, not {space!r}."
                )
            self.space = space
        else:
            self.space = self._first_space(self.kind)
        self._neighbours = Neighbours(cells)

    def __call__(self) -> Any:
        """Return the present observations, in new arrays."""
        found, cells = self._by_cell(), self._cells
        if not cells.site_axis:
            return found
        if isinstance(found, dict):
            return {key: cells.by_network(each) for key, each in found.items()}
        return cells.by_network(found)

    def _by_cell(self) -> Any:
        cells = self._cells
        if self.kind == "slots":
            return cells.observations.copy()
        if isinstance(self.kind, Code):
            return self._checked(self.kind, self.kind.function(View(cells)))
        links = zeros(cells.n_cells, *self.space["links"].shape, dtype=np.float32)
        cells.call(observe_links, cells.rows, links, cells.scratch.streams.spare[0, 0])
        found = {"channel": _scaled(View(cells).channel)} if self.kind == "channel" else {}
        found |= {"links": links, "slots": cells.observations.copy()}
        return dict(sorted((found | self._neighbours()).items())) if cells.site_axis else found

    def _first_space(self, code: Code) -> Any:
        """Return the space of what the function gives at the start of a training drop."""
        cells = self._cells
        cells.reset(cells.everyone, np.full(len(cells.everyone), seeds.TRAINING.start, np.uint64))
        found = code.function(View(cells))

        def box(name: str, value: Any) -> spaces.Box:
            shape = checked_numbers(name, value, _live(cells)).shape[1:]
            return spaces.Box(-np.inf, np.inf, shape, np.float32)

        if not isinstance(found, Mapping):
            space: Any = box(str(code), found)
        elif not found:
            raise InputError(f"{code} must return an array or a dict of them, not an empty dict.")
        else:
            space = spaces.Dict({key: box(f"{code}[{key!r}]", each) for key, each in found.items()})
        cells.started[:] = False
        return space

    def _checked(self, code: Code, found: Any) -> Any:
        def part(name: str, value: Any, space: Any) -> Array:
            return checked_numbers(name, value, _live(self._cells), space.shape).astype(space.dtype)

        if not isinstance(self.space, spaces.Dict):
            return part(str(code), found, self.space)
        if not isinstance(found, Mapping) or found.keys() != self.space.keys():
            given = list(found) if isinstance(found, Mapping) else type(found).__name__
            raise InputError(f"{code} must return the keys {list(self.space)}, not {given}.")
        return {key: part(f"{code}[{key!r}]", found[key], each) for key, each in self.space.items()}


def own_rewards(code: Code, cells: AgentCells, acted: Array) -> Floats:
    """Return a user's rewards [cells] of the last step, and 0 in envs that have not acted."""
    acted = acted.repeat(cells.config.n_sites)
    found = checked_numbers(str(code), code.function(View(cells)), acted, ())
    if not np.isfinite(rewards := np.where(acted, found, 0).astype(float)).all():
        raise InputError(f"{code} must return finite numbers, not {rewards[np.isinf(rewards)][0]}.")
    return rewards


def _live(cells: AgentCells) -> Array:
    return cells.started.repeat(cells.config.n_sites)


def one_cell(observations: Any, cell: int) -> Any:
    """Return one cell's part of a batch of observations."""
    if isinstance(observations, dict):
        return {key: each[cell, ...] for key, each in observations.items()}
    return observations[cell, ...]


def _scaled(channel: Array) -> Array:
    """Give complex entries the size ln(1 + |h|²) / 5, with their two parts on a new last axis."""
    size = np.abs(channel).clip(1e-10, 1e15)
    # NumPy's log is several times faster than its log1p, and as exact as a float32 near 1 needs.
    factor = np.minimum(np.log(1 + size * size) / 5, 0.999999 * LIMIT) / size
    parts: Array = (channel * factor)[..., None].view(np.float32)
    return parts


def checked_numbers(
    name: str, value: Any, live: Array, shape: tuple[int, ...] | None = None
) -> Array:
    """Check a function's array [cells, *shape]. Cells that are not `live` may hold anything."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind == "c":
        raise InputTypeError(
            f"{name} must be real, not complex. Take abs(), or stack .real and .imag."
        )
    if array.dtype.kind not in "fiub":
        raise InputTypeError(f"{name} must be an array of numbers, not a {type(value).__name__}.")
    if array.shape[:1] != live.shape or shape not in (None, array.shape[1:]):
        wanted = [len(live), *(("...",) if shape is None else shape)]
        raise InputError(
            f"{name} must have the cells first, in shape [{', '.join(map(str, wanted))}], "
            f"not {list(array.shape)}."
        )
    if array.dtype.kind == "f" and (wrong := np.isnan(array)).any() and wrong[live].any():
        where = next(place for place in np.argwhere(wrong).tolist() if live[place[0]])
        raise InputError(f"{name} must hold numbers, but it is NaN at {where}.")
    return array
