"""From what a user names or passes as a policy to its players."""

import inspect
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import agents
import baselines
from agents.runs import Run, as_path
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import FADING_FIELDS, Config
from mmwave_gym.tasks import TASKS
from mmwave_lab.evaluation import actors, calls, stock_models
from mmwave_lab.evaluation.manner import unbound
from mmwave_lab.evaluation.own_player import OwnPlayer, named
from mmwave_lab.evaluation.players import AgentPlayer, BaselinePlayer, Player, World
from mmwave_lab.evaluation.sources import Given, InFile, InModule, Source, look_in

_BUILT_IN = (*baselines.NAMES, *agents.PRETRAINED)


def label_policies(policies: Any) -> dict[str, Any]:
    """Return the policies by the names that reports show."""
    if calls.is_policy(policies) or isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    if isinstance(policies, Mapping):
        return {str(label): policy for label, policy in policies.items()}
    labelled: dict[str, Any] = {}
    for policy in policies:
        label = _label(policy)
        if label in labelled and not _is_same(labelled[label], policy):
            raise InputError(f"Two policies are called {label!r}. Pass a dict to name them.")
        labelled[label] = policy
    return labelled


def _is_same(one: Any, other: Any) -> bool:
    """Compare names, and groups of them, by value. A user's object need not have a sound `==`."""
    if _is_group(one) and _is_group(other):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if all(isinstance(each, str | os.PathLike) for each in (one, other)):
        return True
    return one is other or (inspect.ismethod(one) and inspect.ismethod(other) and one == other)


def _is_group(policy: Any) -> bool:
    return isinstance(policy, list | tuple) and not calls.is_policy(policy)


def _label(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return str(policy)
    if _is_group(policy):
        return ",".join(map(_label, policy))
    name = getattr(policy, "__name__", None)
    return name if isinstance(name, str) else type(policy).__name__


def group_members(policy: Any) -> list[Any]:
    """Split a group of seeds: a list, names joined by commas, or a folder of run folders."""
    if _is_group(policy):
        if not policy:
            raise InputError("A group of policies must have at least one member, not [].")
        return [member for part in policy for member in group_members(part)]
    if not isinstance(policy, str | os.PathLike) or built_in_name(policy):
        return [policy]
    path = Path(policy)
    if "," in str(policy) and not os.path.exists(path):  # noqa: PTH110  (too long is no error)
        return group_members([part.strip() for part in str(policy).split(",") if part.strip()])
    runs = sorted(file.parent for file in path.glob("*/config.json")) if str(policy) else []
    return runs if runs and not (path / "config.json").exists() else [policy]


def built_in_name(policy: Any) -> str | None:
    """Return the baseline or shipped agent that `policy` names, if any."""
    word = policy.strip().lower().replace("_", "-") if isinstance(policy, str) else None
    return word if word in _BUILT_IN else None


def trained_cell(
    policies: Iterable[Any], settled: Collection[str] = (), built_in: bool = False
) -> tuple[Config | None, str | None]:
    """Return the Config and the channel file that the run folders among `policies` were trained on.

    The runs may differ only in what is `settled`: fields of the Config, or "channels". With
    `built_in`, a task gets back the fading that imported channels had replaced.
    """
    folders = [each for policy in policies for each in group_members(policy) if _is_folder(each)]
    runs = [Run.read(folder) for folder in folders]
    cells = [run.config.to_dict() | {"channels": run.channels} for run in runs]
    for folder, cell in zip(folders, cells, strict=True):
        for field, value in cell.items():
            if value != cells[0][field] and field not in (*settled, "reward"):
                raise InputError(
                    f"{folders[0]} was trained with {field}={cells[0][field]}, and {folder} with "
                    f"{field}={value}. Give the {field} to evaluate on."
                )
    if not runs:
        return None, None
    config, task = runs[0].config, runs[0].task
    if built_in and runs[0].channels and task:
        config = config.replace(**{name: getattr(TASKS[task], name) for name in FADING_FIELDS})
    return config, runs[0].channels


def _is_folder(policy: Any) -> bool:
    is_path = isinstance(policy, str | os.PathLike) and str(policy) and not built_in_name(policy)
    return bool(is_path) and Path(policy).is_dir()


def make_player(policy: Any, world: World, solver: str) -> Player:
    """Return the player of one policy that is not a group."""
    name, label = built_in_name(policy), _label(policy)
    if name in baselines.NAMES:
        return BaselinePlayer(name, solver if baselines.class_of(name).has_lp else "search")
    if name or _is_folder(policy):
        policy = agents.load(name or policy, world.config)
    elif isinstance(policy, str | os.PathLike):
        return OwnPlayer(_source(os.fspath(policy), world.config), label)
    with named(label):
        if actors.is_agent(policy) and type(policy) is agents.Agent:
            actors.check_agent(policy, world.config)
            return AgentPlayer(policy)
        return OwnPlayer(Given(stock_models.from_live(unbound(policy), world.config)), label)


def _source(text: str, config: Config) -> Source:
    if saved := _saved_model(text):
        look_in(saved[0].parent)  # for the classes of a network of the user's own
        with named(text):
            return Given(stock_models.from_zip(*saved, config))
    if match := re.fullmatch(r"(.+\.py|[\w.]+):(\w+(?:\.\w+)*)", text):
        home, name = match.groups()
        return InFile(home, name) if home.endswith(".py") else InModule(home, name)
    if text.endswith(".py"):
        raise InputError(f"Say which policy of {text} is meant, as in {text}:policy.")
    if text.lower().endswith((".pt", ".pth", ".onnx", ".pkl")) and ".zip" not in text.lower():
        raise InputError(
            f"{text} is no policy by itself. Load it in a Python file, and pass file.py:name."
        )
    if os.sep in text or ".zip" in text.lower():
        raise InputError(f"There is no run folder or .zip file at {text}.")
    raise InputError(
        f"{text!r} is no baseline, run folder, .zip file or module:name."
        + (checks.suggestion(text, _BUILT_IN) or f" The names are {', '.join(_BUILT_IN)}.")
    )


def _saved_model(text: str) -> tuple[Path, Path | None] | None:
    """Return the files that `model.zip`, `model` or `model.zip+statistics.pkl` names."""
    options: list[tuple[str, Path | None]] = [(text, None), (f"{text}.zip", None)]
    if match := re.fullmatch(r"(?i)(.+\.zip)\+(.+)", text):
        options.append((match[1], as_path(match[2])))
    for model, statistics in options:
        if model.lower().endswith(".zip") and os.path.isfile(as_path(model)):  # noqa: PTH113
            return as_path(model), statistics
    return None
