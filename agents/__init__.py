"""Agents that learn to choose beams: PPO and DQN on Stable-Baselines3, and trained ones to load.

Importing this package loads neither torch nor Numba. What needs them is imported on first use.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from agents.runs import PRETRAINED, trained_config
from agents.settings import DQNSettings, PPOSettings
from mmwave_gym.checks import InputError

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.training import train
    from agents.vec_env import SB3VecEnv

__all__ = [
    "PRETRAINED",
    "Agent",
    "DQNSettings",
    "PPOSettings",
    "SB3VecEnv",
    "load",
    "train",
    "trained_config",
]

_TO_PLAY = ("torch", "safetensors")
_HOMES = {  # name: its module, and the libraries that it needs
    "Agent": ("agent", _TO_PLAY),
    "load": ("agent", _TO_PLAY),
    "SB3VecEnv": ("vec_env", ("stable_baselines3",)),
    "train": ("training", (*_TO_PLAY, "stable_baselines3", "tensorboard")),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, libraries = _HOMES[name]
    if missing := [library for library in libraries if find_spec(library) is None]:
        raise InputError(
            f"Agents need {', '.join(missing)}. Install the [train] extra: "
            "pip install '.[train]' in a clone of mmwave-gym."
        )
    return getattr(import_module(f"{__name__}.{module}"), name)
