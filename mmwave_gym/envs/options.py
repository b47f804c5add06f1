"""An env's options: from keyword arguments to its Config and channels, and those of `reset`."""

import warnings
from collections.abc import Mapping
from enum import Enum
from os import PathLike, fspath
from typing import Any, TypeAlias

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import (
    FADING_FIELDS,
    FIELD_NAMES,
    FREE_FIELDS,
    Config,
    check_config,
    check_names,
    holds_every_field,
)
from mmwave_gym.importing.channel_set import ChannelSet, open_channels
from mmwave_gym.tasks import task_fields

Channels: TypeAlias = ChannelSet | str | PathLike[str] | None
ConfigLike: TypeAlias = Config | Mapping[str, Any] | None
# Meta-RL wrappers hand down a `task` of their own.
_OUR_OWN = ("config", "channels", "split", "render_mode", "arrivals", "attenuation")


def resolve_options(
    config: ConfigLike,
    channels: Channels,
    split: str | None,
    fields: dict[str, Any],
    task: str | None = None,
) -> tuple[Config, ChannelSet | None]:
    """Return the Config, with `fields` on top, and the part of `channels` to draw drops from."""
    if task is not None and config is not None and holds_every_field(config):
        _check_has_task(config, task)
    if isinstance(config, Mapping):  # What it leaves out is then up to the task and the channels.
        check_names(config)
        fields = {**config, **fields}
        config = None
    if config is not None:
        config = check_config(config).replace(**fields)
    if channels is None:
        if split is not None:
            raise InputError(f"split={split!r} needs channels=. Built-in drops differ by seed.")
        return config or Config(**task_on(task, None) | fields), None
    opened = open_channels(channels)
    if split is None and opened.lacks_training_drops:
        warnings.warn(
            f"{opened} has no training drops, so the env plays those that are kept for testing. "
            "Pass split='all' if that is meant.",
            stacklevel=3,
        )
    return config or opened.config(**task_on(task, opened) | fields), opened.part(split)


def on_top_of(
    base: Config | None, channels: ChannelSet | None, fields: Mapping[str, Any]
) -> Config:
    """Return `base`, or the defaults, with `fields` on top. Channels decide all that made them."""
    if channels is None:
        return (base or Config()).replace(**fields)
    rules = {name: getattr(base, name) for name in FREE_FIELDS} if base else {}
    if base and base.n_blocks > channels.config().n_blocks:
        del rules["n_blocks"]
    return channels.config(**{**rules, **fields})


def task_on(task: str | None, channels: ChannelSet | None) -> dict[str, Any]:
    """Return a task's fields. Imported channels take the place of its fading, and of its UEs."""
    fields = {} if task is None else task_fields(task)
    if channels is None:
        return fields
    n_ues = channels.config().n_ues
    if (wanted := fields.pop("n_ues", n_ues)) != n_ues:
        warnings.warn(
            f"The task {task} has {wanted} UEs, but will use these channels' {n_ues}.",
            stacklevel=2,
        )
    return {name: value for name, value in fields.items() if name not in FADING_FIELDS}


def _check_has_task(config: ConfigLike, task: str) -> None:
    whole = Config(**config) if isinstance(config, Mapping) else check_config(config)
    for name, value in task_fields(task).items():
        if getattr(whole, name) != value:
            raise InputError(
                f"config holds every field, so it would erase the task {task}: its {name} is "
                f"{getattr(whole, name)!r}, not {value!r}. Give only the fields to change."
            )


def plain(value: Any) -> Any:
    """Return an argument in a form that means the same to an env, and that JSON can hold."""
    if isinstance(value, Mapping):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return (tuple if isinstance(value, tuple) else list)(map(plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, PathLike):
        return fspath(value)
    return value.value if isinstance(value, Enum) else value


def check_reset_options(options: dict[str, Any] | None, *known: str) -> None:
    """Refuse options that were meant for this env and would be ignored. Wrappers pass others."""
    if options is not None and not isinstance(options, Mapping):
        raise InputTypeError(f"options must be a dict or None, not {type(options).__name__}.")
    for name in options or ():
        if name in known:
            continue
        if hint := checks.suggestion(name, known, likeness=0.8):
            raise InputError(f"reset() has no option {name!r}.{hint}")
        if checks.suggestion(name, FIELD_NAMES + _OUR_OWN, likeness=0.85):
            raise InputError(
                f"reset() has no option {name!r}: a cell's options are fixed when the env is made."
            )
