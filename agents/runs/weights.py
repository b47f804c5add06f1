"""Which weights to take from a run: to play them, or to start another run from."""

import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from agents.runs.folder import BEST, CHECKPOINT, LAST, Folder
from agents.runs.record import Run
from agents.runs.shipped import find_run
from agents.runs.tensors import read_tensors
from mmwave_gym.checks import InputError

# From a checkpoint's names to the acting network's: ours, DQN's, and two parts of PPO's stock one.
_ACTING = {
    r"policy/network\.": "",
    r"policy/q_net\.q_net\.": "",
    r"policy/mlp_extractor\.policy_net\.": "",
    r"policy/action_net\.": "4.",
}


def read_weights(folder: Path, which: str) -> tuple[dict[str, Tensor], Path]:
    """Return a run's "best" or "last" weights, and their file. It warns of untrained ones."""
    if which == "last" and not (folder / LAST).exists() and (folder / CHECKPOINT).exists():
        # Before format 5, only the checkpoint had them, and with no averaging.
        tensors, notes = read_tensors(path := folder / CHECKPOINT)
        weights = {
            re.sub(old, new, name, count=1): tensor
            for name, tensor in tensors.items()
            for old, new in _ACTING.items()
            if re.match(old, name)
        }
    else:
        weights, notes = read_tensors(path := folder / (BEST if which == "best" else LAST))
    warn_if_untrained(folder, notes)
    return weights, path


def warn_if_untrained(folder: Path, validation: dict[str, Any]) -> None:
    """Say so, if the agent of this validation is the one that a run began with."""
    if validation.get("step") == 0:
        warnings.warn(
            f"The agent of {folder} is that of step 0, before any training: no later one did "
            "better on validation drops. Train with another --keep, or take "
            "agents.load(folder, which='last').",
            stacklevel=4,
        )


def init_name(init: Folder, run: Run) -> str:
    """Return what a run records of the agent that it starts from."""
    folder, shipped = find_run(init, run.config)
    return shipped or str(folder.resolve())


def first_weights(run: Run) -> dict[str, Tensor] | None:
    """Return the weights that `run.init` names, unless they cannot mean the same in this run."""
    if run.init is None:
        return None
    old = Run.read(folder := find_run(run.init, run.config)[0])
    before, now = _network_of(old), _network_of(run)
    if wrong := [name for name in now if before.get(name, now[name]) != now[name]]:
        had, has = (", ".join(f"{x} {each[x]!r}" for x in wrong) for each in (before, now))
        raise InputError(f"init {run.init} does not fit: it has {had}, and this run has {has}.")
    if any(set(drops) - set((run.seen or {}).get(x, ())) for x, drops in (old.seen or {}).items()):
        raise InputError(
            f"init {run.init} saw imported drops that this run does not train or validate on, so "
            "a test on those could not be refused. Pass the same --channels."
        )
    return read_tensors(folder / BEST)[0]


def copy_weights(name: str, given: dict[str, Tensor], live: dict[str, Tensor]) -> None:
    """Write the weights of `init` over a learner's."""
    for key in sorted(given.keys() | live.keys()):
        had, has = (tuple(x[key].shape) if key in x else "nothing" for x in (given, live))
        if had != has:
            raise InputError(
                f"init {name} does not fit: for {key} it has {had}, and this run's network has "
                f"{has}. Its cell shows other columns, or its network fits only its own sizes."
            )
    with torch.no_grad():
        for key, tensor in live.items():
            tensor.copy_(given[key])


def _network_of(run: Run) -> dict[str, Any]:
    """Return what decides the meaning of a run's weights."""
    settings, own = run.settings, run.code.get("network", {}).get("name", "ours")
    # PPO and evolution strategies train the same networks, so either can go on from the other.
    found = {
        "actions": "of DQN" if settings.discrete else "of PPO or ES",
        "policy": settings.policy,
    }
    found |= {"observation": run.observation.rpartition(":")[2], "network": own.rpartition(":")[2]}
    sizes = {"graph": ("width", "layers", "start"), "staged": ("width", "start")}
    found |= {x: getattr(settings, x) for x in sizes.get(settings.policy, ())}
    return found | {"controls": " ".join(run.controls)}
