"""Agents that learn to schedule by PPO, DQN or evolution strategies, and trained ones to load.

Importing this package loads neither torch nor Numba. What needs them is imported on first use.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from agents.runs.record import trained_config
from agents.runs.shipped import PRETRAINED, SHIPPED
from agents.settings import DQNSettings, ESSettings, PPOSettings
from mmwave_gym import lazy
from mmwave_gym.checks import MissingExtraError

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.sb3.vec_env import SB3VecEnv
    from agents.training import train

__all__ = [
    "PRETRAINED",
    "SHIPPED",
    "Agent",
    "DQNSettings",
    "ESSettings",
    "PPOSettings",
    "SB3VecEnv",
    "load",
    "train",
    "trained_config",
]

_TO_PLAY = ("torch", "safetensors")
_NEEDS = {
    "agent": _TO_PLAY,
    "sb3.vec_env": ("stable_baselines3",),
    "training": (*_TO_PLAY, "stable_baselines3", "tensorboard"),
}


def _check_installed(module: str) -> None:
    if missing := [library for library in _NEEDS[module] if find_spec(library) is None]:
        raise MissingExtraError.of("train", f"Agents need {', '.join(missing)}")


__getattr__ = lazy.exports(
    __name__,
    {"Agent": "agent", "load": "agent", "SB3VecEnv": "sb3.vec_env", "train": "training"},
    _check_installed,
)
