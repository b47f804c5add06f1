"""A Gymnasium environment for beam scheduling in a millimetre-wave cell.

One step runs through three subpackages: `radio` (what the world looks like), `scheduling` (what
the base station does, and what comes of it) and `envs` (how an agent sees it).
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from mmwave_gym.config import Config

if TYPE_CHECKING:
    from mmwave_gym.envs.observation import split_observation
    from mmwave_gym.radio.channel_set import ChannelSet
    from mmwave_gym.radio.importer import import_channels
    from mmwave_gym.scheduling.block import Allocation, MegaBlock
    from mmwave_gym.scheduling.transmission import transmit

__version__ = "0.1.0"
__all__ = [
    "Allocation",
    "ChannelSet",
    "Config",
    "MegaBlock",
    "import_channels",
    "split_observation",
    "transmit",
]

# Imported on first use, so that reading a Config or printing --help does not load Numba.
_HOMES = {
    "Allocation": "scheduling.block",
    "ChannelSet": "radio.channel_set",
    "MegaBlock": "scheduling.block",
    "import_channels": "radio.importer",
    "split_observation": "envs.observation",
    "transmit": "scheduling.transmission",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


for _name in ("MmWave", "MmWaveDiscrete"):
    gymnasium.register(
        f"{_name}-v0",
        entry_point=f"mmwave_gym.envs.single:{_name}Env",
        vector_entry_point=f"mmwave_gym.envs.vector:{_name}VectorEnv",
    )
