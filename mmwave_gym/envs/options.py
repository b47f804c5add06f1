"""An env's options: from keyword arguments to its Config and channels, and those of `reset`."""

import warnings
from collections.abc import Mapping
from enum import Enum
from os import PathLike, fspath
from typing import Any, TypeAlias

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import ENV_OPTIONS, FIELD_NAMES, Config, check_config, check_names
from mmwave_gym.radio.channel_set import ChannelSet, open_channels

Channels: TypeAlias = ChannelSet | str | PathLike[str] | None
ConfigLike: TypeAlias = Config | Mapping[str, Any] | None


def resolve_options(
    config: ConfigLike, channels: Channels, split: str | None, fields: dict[str, Any]
) -> tuple[Config, ChannelSet | None]:
    """Return the Config, with `fields` on top, and the part of `channels` to draw drops from."""
    if isinstance(config, Mapping):  # What it leaves out is then up to the channels.
        check_names(config)
        fields = {**config, **fields}
        config = None
    if config is not None:
        config = check_config(config).replace(**fields)
    if channels is None:
        if split is not None:
            raise InputError(f"split={split!r} needs channels=. Built-in drops differ by seed.")
        return config or Config(**fields), None
    opened = open_channels(channels)
    if split is None and opened.lacks_training_drops:
        warnings.warn(
            f"{opened} has no training drops, so the env plays those that are kept for testing. "
            "Pass split='all' if that is meant.",
            stacklevel=3,
        )
    return config or opened.config(**fields), opened.part(split)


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
        if checks.suggestion(name, FIELD_NAMES + ENV_OPTIONS, likeness=0.85):
            raise InputError(
                f"reset() has no option {name!r}: a cell's options are fixed when the env is made."
            )
