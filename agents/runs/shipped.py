"""The trained agents that come with the package."""

from pathlib import Path
from typing import Any

from agents.runs.folder import Folder, as_path
from agents.runs.record import trained_config
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.tasks import TASKS, nearest_task

PRETRAINED = ("pretrained-ppo", "pretrained-dqn")
"""The shipped agents that choose only beams, in an env with no further options."""
OPEN = "pretrained-open"
"""The shipped agent that brings its own controls, observation and inner layers."""
SHIPPED = (*PRETRAINED, OPEN)
"""The shipped agents that every task has."""
OPEN_2 = "pretrained-open-2"
"""A better `pretrained-open`, for the tasks `OPEN_2_TASKS` alone."""
OPEN_2_TASKS = ("walking", "sounding", "xr", "dense", "headset")
NAMES = (*SHIPPED, OPEN_2)
# These are the agents of `paper`. On validation drops of crowded, its DQN beats one from there.
_BORROWED = [("pretrained-dqn", "crowded"), *((x, "dense") for x in PRETRAINED)]


def shipped_task(name: str, config: Config) -> str:
    """Return the task whose agent, or whose layers, a name stands for in a cell."""
    return nearest_task(config, headset=name.endswith("open-2"))


def shipped_folder(name: str, task: str) -> Path:
    """Return the run folder, inside the package, of one of `NAMES` for a task."""
    task = shipped_task(name, TASKS[task]) if task in TASKS else task
    if name == OPEN_2 and task not in OPEN_2_TASKS:
        raise InputError(
            f"There is no {OPEN_2} for {task}, only for {', '.join(OPEN_2_TASKS)}. Take {OPEN}."
        )
    task = "paper" if (name, task) in _BORROWED else task
    ending = {"paper": "zf", "no-precoder": "none"}.get(task, task)
    return Path(__file__).parents[1] / "shipped" / f"{name.removeprefix('pretrained-')}_{ending}"


def find_run(name_or_folder: Folder, config: Config) -> tuple[Path, str | None]:
    """Return the run folder that a user means, and its name if it is the cell's shipped agent."""
    folder = as_path(name_or_folder)
    if isinstance(name_or_folder, str):
        name = name_or_folder.lower().replace("_", "-")
        if name in NAMES:
            return shipped_folder(name, shipped_task(name, config)), name
        if not folder.exists() and (hint := checks.suggestion(name, NAMES)):
            raise InputError(f"{folder} is not a run folder: it does not exist.{hint}")
    return folder, None


def open_method(config: Config, name: str = OPEN) -> dict[str, Any]:
    """Return the method fields that a shipped open agent brings to a cell."""
    task = shipped_task(name, config)
    trained = trained_config(shipped_folder(name, task))
    method = trained.method_beside(TASKS[task]) | trained.method_beside(config)
    return {field: value for field, value in method.items() if field != "reward"}
