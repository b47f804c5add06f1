"""Long jobs that play one policy on one cell at a time, and keep each finished row on disk."""

import hashlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from mmwave_gym.checks import InputError
from mmwave_gym.user_code.errors import in_full
from mmwave_gym.user_code.origin import OURS
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.policies.naming import built_in_name
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores
from mmwave_lab.results.tables import printable

CHECKED_DROPS = 8  # of a user's finished row, which are played again before it is kept
Report = Callable[[int, int, str], None]
"""Gets the rows done, the rows in all, and what is played next."""


def score_row(
    evaluator: Evaluator, label: str, policy: Any, seeds: range, store: Path | None
) -> tuple[Scores, bool]:
    """Return a row's scores, and whether they are those of an earlier run in `store`."""
    if store is None:
        return evaluator.play([evaluator.players(policy)], seeds)[0], False
    name, cell = built_in_name(policy), evaluator.world.config
    is_ours = name is not None and evaluator.world.channels is None  # Channels can change unseen.
    about = cell, label, name, seeds, evaluator.solver, evaluator.own_methods, _own_stamp()
    key = hashlib.sha256(repr(about).encode(errors="backslashreplace")).hexdigest()
    path, kept = store / f"{'ours' if is_ours else 'own'}-{key[:16]}.json", None
    with suppress(InputError):
        kept = Result.load(path).policies[label]
    if kept is not None and is_ours:
        return kept, True
    group = evaluator.players(policy)
    if kept is not None:  # Its code and weights can lie anywhere, so only playing can tell.
        few = sorted({round(x) for x in np.linspace(0, len(seeds) - 1, CHECKED_DROPS)})
        (now,) = evaluator.play([group], [seeds[place] for place in few])
        traits = [(each.method, each.beams_only, each.own_precoder) for each in (now, kept)]
        same = np.array_equal(now.throughput, kept.throughput[:, few], equal_nan=True)
        if traits[0] == traits[1] and same and np.array_equal(now.gm, kept.gm[:, few]):
            return kept, True
    (scores,) = evaluator.play([group], seeds)
    # The heuristic has a row of its own, so this file needs no reference.
    Result.beside(scores, cell, seeds, {label: scores}).save_json(path, overwrite=True)
    return scores, False


def refuse_if_unknown(label: str, policy: Any, evaluators: dict[str, Evaluator], kind: str) -> None:
    """Find a misspelt name before anything is compiled. Each of `evaluators` is one `kind`."""
    reasons = {}
    for place, evaluator in evaluators.items():
        try:
            with warnings.catch_warnings(action="ignore"):  # They come when it is played.
                evaluator.players(policy)
            return
        except Exception as error:
            reasons[place] = reason_of(label, error)
    refuse_if_nowhere(label, reasons, kind)


def refuse_if_nowhere(label: str, outcomes: dict[str, Any], kind: str) -> None:
    """Refuse a policy whose outcome at every place is the reason why it has none."""
    if all(isinstance(each, str) for each in outcomes.values()):
        lines = [
            f"On {', '.join(place for place in outcomes if outcomes[place] == why)}: {why}"
            for why in dict.fromkeys(outcomes.values())
        ]
        raise InputError(f"{label} runs on no {kind}. " + "\n".join(lines))


def reason_of(label: str, error: Exception) -> str:
    """Return why a policy has no row."""
    return in_full(error).removeprefix(f"{label}: ")


@contextmanager
def reporting(shown: bool = True) -> Iterator[Report]:
    """Show which row is being played: in one line on a terminal, and else in a line for each."""
    console = Console(stderr=True)
    columns = (
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    bar = Progress(*columns, console=console, transient=True)
    line = bar.add_task("")

    def report(done: int, total: int, name: str) -> None:
        bar.update(line, completed=done, total=total, description=printable(name))
        if shown and not console.is_terminal:
            print(f"[{done + 1}/{total}] {printable(name)}", file=sys.stderr, flush=True)

    if shown and console.is_terminal:
        with bar:
            yield report
    else:
        yield report


@cache
def _own_stamp() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for package in OURS:
        for pattern in ("*.py", "*.safetensors"):
            for file in sorted((root / package).rglob(pattern)):
                digest.update(file.read_bytes())
    return digest.hexdigest()
