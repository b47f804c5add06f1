"""A run folder: which files it holds, and reading and writing them safely."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION, InputError, InputTypeError

RECORD, PROGRESS = "config.json", "progress.json"
BEST, LAST, CHECKPOINT = "best.safetensors", "last.safetensors", "checkpoint.safetensors"
_EVENTS = "events.out.tfevents.*"

Folder = str | os.PathLike[str]


def as_path(folder: Folder) -> Path:
    """Return a user's name for a folder as a Path."""
    if not isinstance(folder, str | os.PathLike):
        raise InputTypeError(f"A run folder must be a path, not {type(folder).__name__}.")
    return Path(os.path.expanduser(folder))  # noqa: PTH111 (Path's raises for an unknown user)


def tidy(folder: Path, overwrite: bool) -> None:
    """Delete what a kill left half written, and with `overwrite` the run. A user's files stay."""
    files.remove_drafts(folder)
    for pattern in (PROGRESS, CHECKPOINT, BEST, LAST, _EVENTS) if overwrite else ():
        for path in folder.glob(pattern):
            path.unlink()


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write JSON atomically, under the format version."""
    text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1) + "\n"
    with files.replacing(path) as file:
        file.write(text.encode())


def steps_done(folder: Path) -> int:
    """Return the steps that a run had made at its last save."""
    with reading(folder / PROGRESS):
        return int(json.loads((folder / PROGRESS).read_bytes())["step"])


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
