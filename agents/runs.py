"""A run folder: which files it holds, and the record of how it was trained."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import mmwave_gym
from agents.settings import ALGORITHMS, Settings
from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION, InputError, InputTypeError
from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS, OBSERVATIONS, check_controls
from mmwave_gym.tasks import TASKS, nearest_task
from mmwave_gym.user_code.reading import read_once

RECORD, PROGRESS = "config.json", "progress.json"
BEST, CHECKPOINT = "best.safetensors", "checkpoint.safetensors"
TRACE = "trace"  # how the identity of one starts
_EVENTS = "events.out.tfevents.*"
PRETRAINED = ("pretrained-ppo", "pretrained-dqn")
"""The shipped agents that choose only beams, in an env with no further options."""
OPEN = "pretrained-open"
"""The shipped agent that brings its own controls, observation and inner layers."""
SHIPPED = (*PRETRAINED, OPEN)
# These are the agents of `paper`. On validation drops of crowded, its DQN beats one from there.
_BORROWED = [("pretrained-dqn", "crowded"), *((x, "dense") for x in PRETRAINED)]

Folder = str | os.PathLike[str]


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
    world: dict[str, dict[str, Any]] = field(
        default_factory=dict
    )  # as `code`: arrivals, attenuation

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


def shipped_folder(name: str, task: str) -> Path:
    """Return the run folder, inside the package, of one of `SHIPPED` for a task."""
    task = nearest_task(TASKS[task]) if task in TASKS else task
    task = "paper" if (name, task) in _BORROWED else task
    ending = {"paper": "zf", "no-precoder": "none"}.get(task, task)
    return Path(__file__).parent / "shipped" / f"{name.removeprefix('pretrained-')}_{ending}"


def open_method(config: Config) -> dict[str, Any]:
    """Return the method fields that `pretrained-open` brings to a cell."""
    task = nearest_task(config)
    trained = trained_config(shipped_folder(OPEN, task))
    method = trained.method_beside(TASKS[task]) | trained.method_beside(config)
    return {name: value for name, value in method.items() if name != "reward"}


def as_path(folder: Folder) -> Path:
    """Return a user's name for a folder as a Path."""
    if not isinstance(folder, str | os.PathLike):
        raise InputTypeError(f"A run folder must be a path, not {type(folder).__name__}.")
    return Path(os.path.expanduser(folder))  # noqa: PTH111 (Path's raises for an unknown user)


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


def tidy(folder: Path, overwrite: bool) -> None:
    """Delete what a kill left half written, and with `overwrite` the run. A user's files stay."""
    files.remove_drafts(folder)
    for pattern in (PROGRESS, CHECKPOINT, BEST, _EVENTS) if overwrite else ():
        for path in folder.glob(pattern):
            path.unlink()


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write JSON atomically, under the format version."""
    text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1) + "\n"
    with files.replacing(path) as file:
        file.write(text.encode())


def check_version(path: Path, saved: Any) -> None:
    """Check the format version of the JSON that was read from `path`."""
    found = saved.get("format_version") if isinstance(saved, dict) else None
    checks.format_version(str(path), found)


@contextmanager
def reading(path: Path, also: type[Exception] = ValueError) -> Iterator[None]:
    """Turn what a damaged or unreadable file raises into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged: {error} is missing or unknown.") from None
    except (ValueError, TypeError, RuntimeError, also) as error:
        reason = str(error).splitlines()[0].rstrip(".: ")
        raise InputError(f"{path} is damaged: {reason}.") from None
