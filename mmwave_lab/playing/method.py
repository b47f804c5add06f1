"""A policy's own method: its controls, its observation, and its values of the method fields."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from mmwave_gym.user_code.code import is_code, name_of

DEFAULTS = {"controls": "beams", "observation": "slots"}
"""The parts of a method that are no fields of the Config, as `named_method` gives them."""


def env_part(method: Mapping[str, Any]) -> dict[str, Any]:
    """Return the part of a method that is for the env, and not for its Config."""
    return {name: value for name, value in method.items() if name in DEFAULTS or is_code(value)}


def named_method(method: Mapping[str, Any]) -> dict[str, Any]:
    """Return a method in plain words and numbers, with no path of this machine."""
    named = {k: PureWindowsPath(name_of(v)).name if is_code(v) else v for k, v in method.items()}
    return named | ({"controls": "+".join(method["controls"])} if "controls" in method else {})
