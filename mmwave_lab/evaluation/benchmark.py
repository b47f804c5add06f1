"""Scoring policies on every task, beside that task's baselines, one row at a time."""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import agents
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.tasks import TASKS
from mmwave_lab.evaluation.evaluator import MAX_DROPS, evaluate
from mmwave_lab.evaluation.policies import built_in_name, group_members
from mmwave_lab.results.board import Board, Entry
from mmwave_lab.results.result import Result

_SIMPLE = ("random", "round-robin", "heuristic")
_LATE = (*_SIMPLE, "sticky", "greedy", "predictive", "exact-knowledge")
BASELINES = {
    "paper": (*_SIMPLE, "best-beams", "greedy"),
    "no-precoder": (*_SIMPLE, "best-beams", "greedy"),
    "crowded": (*_SIMPLE, "greedy"),
    "walking": _LATE,
    "sounding": _LATE,
    "xr": (*_SIMPLE, "proportional-fair", "m-lwdf", "max-weight", "best-beams", "greedy"),
}
"""Each task's rows, beside the shipped agents. The optima and the bound would take too long."""


def run_benchmark(
    policies: Sequence[str],
    tasks: Sequence[str],
    n_drops: int,
    store: Path,
    report: Callable[[int, int, str], None],
    **workers: Any,
) -> Board:
    """Score `policies` and the baselines. Finished rows are kept in `store`, and used again.

    `report` gets the rows done, the rows in all, and the name of the next.
    """
    n_drops = checks.integer("drops", n_drops, 1, MAX_DROPS)
    rows = [
        (task, policy)
        for task in tasks
        for policy in dict.fromkeys([*BASELINES[task], *agents.PRETRAINED, *policies])
    ]
    # A user's come first, so that one which fits nowhere is known before the long wait.
    order = sorted(
        rows, key=lambda row: policies.index(row[1]) if row[1] in policies else len(policies)
    )
    paths = {row: _path(store, *row, n_drops) for row in rows}
    entries: dict[tuple[str, str], Entry] = {}
    for done, (task, policy) in enumerate(order):
        report(done, len(rows), f"{policy} on {task}")
        entries[task, policy] = _entry(task, policy, n_drops, paths[task, policy], workers)
        tried = [entries.get((each, policy)) for each in tasks]
        if policy in policies and all(entry and not entry.result for entry in tried):
            raise InputError(f"{policy} runs on no task. On {task}: {entries[task, policy].reason}")
    return Board([entries[row] for row in rows], n_drops)


def forget_own_rows(store: Path) -> None:
    """Delete the rows of users' policies, which can change in ways that we do not see."""
    for path in store.glob("own-*.json"):
        path.unlink()


def _entry(task: str, policy: str, n_drops: int, path: Path, workers: dict[str, Any]) -> Entry:
    with suppress(InputError):
        return Entry(task, policy, Result.load(path))
    try:
        result = evaluate({policy: policy}, drops=n_drops, task=task, **workers)
    except Exception as error:
        lacks_extra = built_in_name(policy) in agents.PRETRAINED and "[train]" in str(error)
        if policy in BASELINES[task] or (policy in agents.PRETRAINED and not lacks_extra):
            raise
        reason = str(error).removeprefix(f"{policy}: ").partition("\n")[0]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return Entry(task, policy, None, kind + reason)
    result.save_json(path, overwrite=True)
    return Entry(task, policy, result)


def _path(store: Path, task: str, policy: str, n_drops: int) -> Path:
    """Return where a row is kept. Any change to our code or to the policy's files moves it."""
    built_in = built_in_name(policy) is not None
    stamp = "" if built_in else _stamp(_files_of(policy))
    key = repr((TASKS[task], policy, n_drops, _own_stamp(), stamp)).encode(
        errors="backslashreplace"
    )
    return store / f"{'ours' if built_in else 'own'}-{hashlib.sha256(key).hexdigest()[:16]}.json"


def _files_of(policy: str) -> Iterable[Path]:
    """Yield the files that a policy is made of, as far as we can tell: all that lie beside it."""
    for member in map(os.fspath, group_members(policy)):
        home = member.rpartition(":")[0] if ":" in member else member.partition(".zip+")[0]
        path = Path(home)
        if not os.path.exists(path):  # noqa: PTH110  (too long is no error)
            with suppress(Exception):
                spec = find_spec(home)
                path = Path(spec.origin) if spec and spec.origin else path
        with suppress(OSError):
            beside = (path if path.is_dir() else path.parent).iterdir()
            yield from (file for file in beside if file.is_file() and file.suffix not in _NOTES)


_NOTES = ("", ".log", ".out", ".md")


def _stamp(files: Iterable[Path]) -> str:
    return repr([(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in sorted(files)])


@cache
def _own_stamp() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for package in ("mmwave_gym", "baselines", "agents", "mmwave_lab"):
        for pattern in ("*.py", "*.safetensors"):
            for file in sorted((root / package).rglob(pattern)):
                digest.update(file.read_bytes())
    return digest.hexdigest()
