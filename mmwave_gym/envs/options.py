"""From an env's keyword arguments to its Config and its channels."""

from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

from mmwave_gym.checks import InputError
from mmwave_gym.config import Config, check_config
from mmwave_gym.radio.clustered import ClusteredSource
from mmwave_gym.radio.source import ChannelSource

if TYPE_CHECKING:
    from mmwave_gym.radio.channel_set import ChannelSet

Channels: TypeAlias = "ChannelSet | str | PathLike[str] | None"


def resolve_options(
    config: Config | None, channels: Channels, split: str | None, fields: dict[str, Any]
) -> "tuple[Config, ChannelSet | None]":
    """Return the Config, with `fields` on top, and the part of `channels` to draw drops from."""
    if config is not None:
        config = check_config(config).replace(**fields)
    if channels is None:
        if split is not None:
            raise InputError(f"split={split!r} needs channels=. Built-in drops differ by seed.")
        return config or Config(**fields), None
    from mmwave_gym.radio.channel_set import open_channels

    opened = open_channels(channels)
    return config or opened.config(**fields), opened.part(split)


def make_source(config: Config, channels: "ChannelSet | None", n_cells: int) -> ChannelSource:
    """Return the source of `n_cells` cells: the user's channels, or else the built-in model."""
    if channels is None:
        return ClusteredSource(config, n_cells)
    return channels.source(config, n_cells)
