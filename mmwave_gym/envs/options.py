"""From an env's keyword arguments to its Config and its channels."""

from os import PathLike
from typing import Any, TypeAlias

from mmwave_gym.checks import InputError
from mmwave_gym.config import Config, check_config
from mmwave_gym.radio.channel_set import ChannelSet, open_channels

Channels: TypeAlias = ChannelSet | str | PathLike[str] | None


def resolve_options(
    config: Config | None, channels: Channels, split: str | None, fields: dict[str, Any]
) -> tuple[Config, ChannelSet | None]:
    """Return the Config, with `fields` on top, and the part of `channels` to draw drops from."""
    if config is not None:
        config = check_config(config).replace(**fields)
    if channels is None:
        if split is not None:
            raise InputError(f"split={split!r} needs channels=. Built-in drops differ by seed.")
        return config or Config(**fields), None
    opened = open_channels(channels)
    return config or opened.config(**fields), opened.part(split)
