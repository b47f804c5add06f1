"""Going on with a run: its last checkpoint, and whether it is still the same run."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from agents.design import ROLES
from agents.runs.folder import CHECKPOINT, PROGRESS
from agents.runs.record import Run
from agents.runs.seen_drops import has_changed
from agents.runs.tensors import read_tensors
from mmwave_gym.checks import InputError
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.user_code.identity import is_same

Progress = dict[str, Any]
"""What a run's progress.json holds."""
Checkpoint = tuple[dict[str, torch.Tensor], Progress]


def last_checkpoint(folder: Path, steps: int) -> Checkpoint | None:
    if not (folder / CHECKPOINT).exists():
        if (folder / PROGRESS).exists():
            raise InputError(f"{folder} cannot be resumed: it has no {CHECKPOINT}.")
        return None  # It was killed before its first save.
    checkpoint = read_tensors(folder / CHECKPOINT)
    if checkpoint[1]["step"] >= steps:
        raise InputError(
            f"{folder} has done {checkpoint[1]['step']:,} steps already. To train it further, "
            "pass a larger --steps."
        )
    return checkpoint


def resumed(old: Run, new: Run, folder: Path, channels: ChannelSet | None) -> Run:
    """Return the record of `old` going on as `new`, if that is the same run."""
    if old.seen is not None and old.seen == new.seen:  # The file may have moved.
        old = replace(old, channels=new.channels)
    before, now = (
        {"algorithm": run.settings.algorithm, "channels": run.channels, "controls": run.controls}
        | {"keep": run.keep, "init": run.init, "vary": run.vary}
        # A function may be named in another way now.
        | {"observation": run.observation.rpartition(":")[2]}
        | {
            f"own {x}": run.code[x]["name"].rpartition(":")[2] if x in run.code else None
            for x in ROLES
        }
        | run.config.to_dict()
        | asdict(run.settings)
        for run in (old, new)
    )
    for name, value in before.items():
        if name not in ("steps", "threads") and now[name] != value:
            raise InputError(
                f"{folder} was trained with {name} {value!r}, so it cannot resume with "
                f"{now[name]!r}."
            )
    if channels is not None and has_changed(old, folder, channels):
        raise InputError(
            f"{new.channels} no longer has the training and validation drops that {folder} began "
            "with. Import them as they were, or start a new run."
        )
    old = replace(old, code=_joined(old.code, new.code), world=_joined(old.world, new.world))
    return replace(old, settings=new.settings, commands=old.commands + new.commands, seen=new.seen)


def _joined(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Return the records of a run's code. Going on with other code, it is a seed of neither."""
    return {
        role: each | {"identity": f"{each['identity']} then {new[role]['identity']}"}
        if is_same(each["identity"], new[role]["identity"]) is False
        else each
        for role, each in old.items()
    }
