"""The named tasks. A change to one's fields needs a new version of its ids."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from mmwave_gym import checks
from mmwave_gym.config import Config

_WALKING = {
    "fading": "doppler",
    "report_delay": 1,
    "report_noise": 0.1,
    "margin_db": 3.0,
    "margin_step_db": 2.0,
    "priority": "whole-drop",
}
_SOUNDING = _WALKING | {"sounding": "in-use"}
_XR = {"n_ues": 16, "traffic": "xr", "priority": "oldest", "reward": "on-time"}
_DENSE = {
    "n_sites": 7,
    "line_of_sight": True,
    "margin_db": 3.0,
    "margin_step_db": 2.0,
    "priority": "whole-drop",
}

# Each task's part of its env ids, and its fields beside the defaults.
_TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("", {}),
    "no-precoder": ("-NoPrecoder", {"precoder": "none"}),
    "crowded": ("-Crowded", {"n_ues": 30, "n_rf_chains": 8}),
    "walking": ("-Walking", _WALKING),
    "sounding": ("-Sounding", _SOUNDING),
    "xr": ("-XR", _XR),
    "dense": ("-Dense", _DENSE),
    "headset": ("-Headset", _SOUNDING | _XR | {"load_mbps": 20.0, "blockers": 3}),
}

TASKS: Mapping[str, Config] = MappingProxyType(
    {name: Config(**fields) for name, (_, fields) in _TASKS.items()}
)
"""Each task's Config, by name. It is read-only."""


def task_fields(task: str) -> dict[str, Any]:
    """Return the fields in which a task differs from the defaults."""
    return dict(_TASKS[checks.choice("task", task, TASKS)][1])


def env_id(task: str, *, discrete: bool = False) -> str:
    """Return a task's id in Gymnasium's registry."""
    kind = "MmWaveDiscrete" if discrete else "MmWave"
    return f"{kind}{_TASKS[checks.choice('task', task, TASKS)][0]}-v0"


def task_of(config: Config) -> str | None:
    """Return the name of the task whose cell is just `config`, if there is one."""
    return next((name for name, own in TASKS.items() if own == config), None)


def nearest_task(config: Config, *, headset: bool = False) -> str:
    """Return the task whose agents and hyperparameters are likeliest to suit a cell.

    It is `headset` only if that is allowed, since the released agents keep their choice for every
    cell.
    """
    if headset and config.has_traffic and not config.has_exact_reports:
        return "headset"
    if config.has_traffic:
        return "xr"
    if config.n_sites > 1 and config.has_exact_reports:
        return "dense"
    if not config.knows_truth:
        return "sounding" if config.sounding == "in-use" else "walking"
    if config.precoder == "none":
        return "no-precoder"
    crowded = TASKS["crowded"]
    return (
        "crowded"
        if (config.n_ues, config.n_rf_chains) == (crowded.n_ues, crowded.n_rf_chains)
        else "paper"
    )
