"""A grid of cells: some fields, each with its values. Sweeps play one, and training can too."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config, check_field, check_names

Grid = dict[str, list[Any]]


def check_grid(name: str, given: Any, most: int) -> Grid:
    """Return the argument `name` with its values in plain form. It may have `most` points."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"{name} must name fields with their values, as in {{'n_ues': [5, 10]}}, not {given!r}."
        )
    check_names(given)
    grid, n_points = {}, 1
    for field, values in given.items():
        if isinstance(getattr(Config, field), tuple):
            raise InputError(f"{field} holds several numbers, so {name} cannot take it.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputTypeError(f"{name}[{field!r}] must be a list of values, not {values!r}.")
        found = [check_field(field, value) for value in itertools.islice(values, most + 1)]
        if len(set(found)) < len(found) or not found:
            raise InputError(f"{field} must have different values in {name}, not {found}.")
        grid[field], n_points = found, n_points * len(found)
    if n_points > most:
        raise InputError(f"{name} can make at most {most:,} points, and this makes more.")
    return grid


def points_of(grid: Grid) -> list[dict[str, Any]]:
    """Return every combination of the values. An empty grid has one, which changes nothing."""
    return [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]
