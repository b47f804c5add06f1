"""From what a user names or passes as a policy to its players."""

import inspect
import os
import re
import runpy
import sys
import zipfile
from collections.abc import Collection, Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

import agents
import baselines
from agents.runs import Run
from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config
from mmwave_gym.envs.observation import observation_space
from mmwave_gym.envs.single import MmWaveEnv
from mmwave_gym.seeds import VALIDATION
from mmwave_lab.evaluation.players import (
    AgentPlayer,
    BaselinePlayer,
    Player,
    SchedulerPlayer,
    World,
)

_BUILT_IN = (*baselines.NAMES, *agents.PRETRAINED)


def label_policies(policies: Any) -> dict[str, Any]:
    """Return the policies by the names that reports show."""
    if isinstance(policies, Mapping):
        return {str(label): policy for label, policy in policies.items()}
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    labelled: dict[str, Any] = {}
    for policy in policies:
        label = _label(policy)
        if label in labelled and labelled[label] != policy:
            raise InputError(f"Two policies are called {label!r}. Pass a dict to name them.")
        labelled[label] = policy
    return labelled


def _label(policy: Any) -> str:
    if isinstance(policy, str | os.PathLike):
        return str(policy)
    if isinstance(policy, list | tuple):
        return ",".join(map(_label, policy))
    return getattr(policy, "__name__", type(policy).__name__)


def group_members(policy: Any) -> list[Any]:
    """Split a group of seeds: a list, names joined by commas, or a folder of run folders."""
    if isinstance(policy, list | tuple):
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
    policies: Iterable[Any], settled: Collection[str] = ()
) -> tuple[Config | None, str | None]:
    """Return the Config and the channel file that the run folders among `policies` were trained on.

    The runs may differ only in what is `settled`: fields of the Config, or "channels".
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
    return (runs[0].config, runs[0].channels) if runs else (None, None)


def _is_folder(policy: Any) -> bool:
    named = isinstance(policy, str | os.PathLike) and str(policy) and not built_in_name(policy)
    return bool(named) and Path(policy).is_dir()


def make_player(policy: Any, world: World, solver: str) -> Player:
    """Return the player of one policy that is not a group."""
    name = built_in_name(policy)
    if name in baselines.NAMES:
        return BaselinePlayer(name, solver if baselines.class_of(name).has_lp else "search")
    if name or _is_folder(policy):
        policy = agents.load(name or policy, world.config)
    elif isinstance(policy, str | os.PathLike):
        policy = _load(str(policy))
    if inspect.isclass(policy):
        policy = policy(*[world.config] * bool(inspect.signature(policy).parameters))

    if hasattr(policy, "schedule"):
        return SchedulerPlayer(policy)
    if hasattr(policy, "act") and hasattr(policy, "discrete"):
        return AgentPlayer(lambda observations, _: policy.act(observations), policy.discrete)
    if hasattr(policy, "predict"):
        return _model_player(policy, world.config)
    if callable(policy):
        split = None if world.channels is None else "all"
        env = MmWaveEnv(config=world.config, channels=world.channels, split=split)
        answer = np.asarray(policy(env.reset(seed=VALIDATION.start)[0]))
        discrete = answer.dtype.kind in "iu" and answer.ndim == 0
        return AgentPlayer(lambda observations, _: [policy(o) for o in observations], discrete)
    raise InputTypeError(
        "A policy must be a name, a scheduler, a function of the observation or a model with "
        f"predict(), not {type(policy).__name__}."
    )


def _model_player(model: Any, config: Config) -> Player:
    expected = observation_space(config).shape
    shape = getattr(getattr(model, "observation_space", None), "shape", expected)
    if shape != expected:
        raise InputError(
            f"The model reads observations of shape {shape}, but this cell's are {expected}. "
            "Pass the cell that it was trained on."
        )
    discrete = isinstance(getattr(model, "action_space", None), Discrete)
    masked = discrete and "action_masks" in inspect.signature(model.predict).parameters
    # The network alone is smaller to send to a worker, and holds no open files.
    model = getattr(model, "policy", model) if hasattr(model, "learn") else model

    def act(observations: Any, envs: Any) -> Any:
        masks = {"action_masks": envs.action_masks()} if masked else {}
        return model.predict(observations, deterministic=True, **masks)[0]

    return AgentPlayer(act, discrete)


def _load(text: str) -> Any:
    if text.lower().endswith(".zip") and Path(text).is_file():
        return _load_zip(Path(text))
    if match := re.fullmatch(r"(.+\.py|[\w.]+):(\w+)", text):
        return _load_object(*match.groups())
    if os.sep in text or text.lower().endswith(".zip"):
        raise InputError(f"There is no run folder or .zip file at {text}.")
    raise InputError(
        f"{text!r} is no baseline, run folder, .zip file or module:name."
        + (checks.suggestion(text, _BUILT_IN) or f" The names are {', '.join(_BUILT_IN)}.")
    )


def _load_object(home: str, name: str) -> Any:
    if str(Path.cwd()) not in sys.path:  # The installed command does not look there by itself.
        sys.path.append(str(Path.cwd()))
    try:
        found = runpy.run_path(home) if home.endswith(".py") else vars(import_module(home))
    except (ImportError, OSError, SyntaxError) as error:
        raise InputError(f"The policy {home}:{name} cannot be imported: {error}.") from None
    if name not in found:
        raise InputError(f"{home} has no {name!r}.{checks.suggestion(name, found)}")
    return found[name]


def _load_zip(path: Path) -> Any:
    """Load a stock Stable-Baselines3 model. Its pickles can run code, so it must be trusted."""
    try:
        from sb3_contrib import MaskablePPO
        from stable_baselines3 import DQN, PPO, SAC, TD3
        from stable_baselines3.common.save_util import json_to_data
    except ImportError:
        raise InputError(f"{path} needs the [train] extra: pip install '.[train]'.") from None
    try:
        with zipfile.ZipFile(path) as archive:
            kind = json_to_data(archive.read("data").decode())["policy_class"]
        algorithm: Any = next(
            each
            for each in (PPO, DQN, MaskablePPO, SAC, TD3)
            if issubclass(kind, each.policy_aliases["MlpPolicy"])
        )
        return algorithm.load(path, device="cpu")
    except Exception as error:
        raise InputError(
            f"{path} is no saved PPO, A2C, DQN, MaskablePPO, SAC or TD3 model ({error!r})."
        ) from None
