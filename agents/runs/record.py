"""The record of how a run was trained."""

import json
import os
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import mmwave_gym
from agents.runs.folder import RECORD, Folder, as_path, check_version, reading, write_json
from agents.settings import ALGORITHMS, Settings
from mmwave_gym import checks, files
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config, check_field
from mmwave_gym.controls import BEAMS, OBSERVATIONS, check_controls
from mmwave_gym.grid import Grid
from mmwave_gym.tasks import TASKS
from mmwave_gym.user_code.reading import read_once

KEEPS = ("score", "reward", "last")
TRACE = "trace"  # how the identity of one starts


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "mmwave-gym": mmwave_gym.__version__}
    for name in ("gymnasium", "numba", "numpy", "safetensors", "stable-baselines3", "torch"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@dataclass(frozen=True)
class Run:
    """What a run's config.json holds."""

    config: Config
    settings: Settings
    channels: str | None = None
    commands: tuple[str, ...] = ()  # the one that began the run, then any that resumed it
    versions: dict[str, str] = field(default_factory=_versions)
    seen: dict[str, list[str]] | None = None  # of `channels`: its drops' fingerprints, by part
    task: str | None = None  # the one that was named, under any other fields
    controls: tuple[str, ...] = BEAMS
    observation: str = "slots"  # or the name of the user's function
    # The user's observation, network and reward: the name, address, file's hash and identity.
    code: dict[str, dict[str, Any]] = field(default_factory=dict)
    sample: float | None = None  # a sum of what that observation gives in one fixed mega block
    # The user's arrivals and attenuation, as in `code`.
    world: dict[str, dict[str, Any]] = field(default_factory=dict)
    keep: str = "score"  # by what its best agent is picked
    init: str | None = None  # the shipped agent or the run whose weights it began with
    vary: Grid = field(default_factory=dict)  # the fields that training varied
    # The inner layers that its open recipe brought, with the values that the cell had before.
    replaced: dict[str, Any] = field(default_factory=dict)

    @property
    def layers(self) -> dict[str, Any]:
        """The inner layers that come with the agent, wherever it plays."""
        return {name: getattr(self.config, name) for name in self.replaced}

    @property
    def bare_config(self) -> Config:
        """Its cell as the user gave it, without those."""
        return self.config.replace(**self.replaced)

    @property
    def method(self) -> dict[str, Any]:
        """Its own method: the method fields in which it differs from its task, or else `paper`."""
        return self.config.method_beside(TASKS[self.task or "paper"])

    @property
    def roles_with_code(self) -> set[str]:
        """Which of its parts run code of the user's."""
        own = {
            role for role, x in self.world.items() if not (x["identity"] or "").startswith(TRACE)
        }
        return own | set(self.code)

    def save(self, folder: Path) -> None:
        """Write the record."""
        write_json(folder / RECORD, {"algorithm": self.settings.algorithm} | asdict(self))

    @classmethod
    def read(cls, folder: Folder) -> "Run":
        """Read the record of a run folder."""
        path = as_path(folder) / RECORD
        if not path.parent.is_dir():
            found = "is a file" if path.parent.exists() else "does not exist"
            raise InputError(f"{path.parent} is not a run folder: it {found}.")
        if not path.is_file():
            raise InputError(f"{path.parent} is not a run folder: it has no {RECORD}.")
        with reading(path):
            saved = json.loads(read_once(path))
        check_version(path, saved)
        with reading(path):
            settings = ALGORITHMS[saved["algorithm"]](**saved["settings"])
            channels = None if saved["channels"] is None else os.fspath(saved["channels"])
            config, commands = Config(**saved["config"]), tuple(saved["commands"])
            seen, task = saved.get("seen"), saved.get("task")
            task = None if task is None else checks.choice("task", task, TASKS)
            if seen is not None:
                seen = {split: list(map(str, drops)) for split, drops in dict(seen).items()}
            run = cls(config, settings, channels, commands, saved["versions"], seen, task)
            if "controls" not in saved:  # Before format 3, all runs had the defaults.
                return run
            code, world = _records(saved["code"]), _records(saved.get("world", {}))
            observation = saved["observation"]
            if "observation" not in code:  # Any other text would run as code, unasked.
                observation = checks.choice("observation", observation, OBSERVATIONS)
            controls = check_controls(saved["controls"])
            sample = None if saved["sample"] is None else float(saved["sample"])
            return replace(
                run,
                controls=controls,
                observation=observation,
                code=code,
                sample=sample,
                world=world,
                keep=checks.choice("keep", saved.get("keep", "score"), KEEPS),
                init=saved.get("init") and str(saved["init"]),
                vary={name: list(x) for name, x in dict(saved.get("vary", {})).items()},
                replaced={k: check_field(k, x) for k, x in dict(saved.get("replaced", {})).items()},
            )


def _records(saved: Any) -> dict[str, dict[str, Any]]:
    """Read the records of a user's parts. Before format 5, they had no identity."""
    return {
        role: {key: each[key] and str(each[key]) for key in ("name", "address", "sha256")}
        | {"identity": each.get("identity") and str(each["identity"])}
        for role, each in dict(saved).items()
    }


def trained_config(folder: Folder) -> Config:
    """Return the cell that a run was trained on."""
    return Run.read(folder).config


def check_new_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that a new run cannot have. Only a run can be overwritten."""
    if folder.is_dir() and any(path.name != files.LOCK for path in folder.iterdir()):
        try:
            Run.read(folder)
        except InputError as error:
            raise InputError(f"{error} It is not empty, so choose another folder.") from None
        if not overwrite:
            raise InputError(
                f"{folder} holds a run. Choose another folder, or pass --resume or --overwrite."
            )
    files.check_target(folder / RECORD, overwrite=True)
