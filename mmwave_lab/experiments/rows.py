"""Long jobs that play one policy on one cell at a time, and keep each finished row in a store."""

import errno
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from mmwave_gym.checks import InputError
from mmwave_gym.user_code.errors import in_full
from mmwave_gym.user_code.reading import Reading, reading_once
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.experiments.store import Store, digest
from mmwave_lab.playing.players import Player
from mmwave_lab.policies.naming import built_in_name
from mmwave_lab.results.scores import Scores
from mmwave_lab.results.tables import printable

CHECKED_DROPS = 8  # of a user's finished row, which are played again before it is kept
Report = Callable[[int, int, str], None]
"""Gets the rows done, the rows in all, and what is played next."""


def score_row(
    evaluator: Evaluator,
    label: str,
    policy: Any,
    seeds: range,
    store: Store | None,
    for_good: bool = False,
) -> tuple[Scores, bool]:
    """Return a row's scores, and whether they are those of an earlier run in `store`.

    With `for_good`, a row with nothing of the user's in it stays there after the command.
    """
    if store is None:
        return evaluator.play([evaluator.players(policy)], seeds)[0], False
    name, world = built_in_name(policy), evaluator.world
    about = world.config, label, name, seeds, evaluator.solver, evaluator.own_methods
    is_ours = name is not None and not world.has_users_parts
    for record in store.get(about) if is_ours else ():
        if record["identity"] is None:
            return Scores.from_dict(record["scores"]), True
    with reading_once() as reading:
        reading.used.clear()
        group = evaluator.players(policy)
        who = None if is_ours else [evaluator.world_identity, *(x.identity(world) for x in group)]
        for record in store.get(about) if who else ():
            if record["identity"] == who and _are_as_then(record["files"], reading):
                kept = Scores.from_dict(record["scores"])
                if _plays_as_then(evaluator, group, seeds, kept):
                    return kept, True
        (scores,) = evaluator.play([group], seeds)
        if None not in (who or ()) and not reading.used & set(reading.changed()):
            read = {path: _hash_of(path, reading) for path in reading.used}
            record = {"identity": who, "files": read, "scores": scores.to_dict()}
            store.put(about, record, for_good and is_ours)
    return scores, False


def _hash_of(path: str, reading: Reading) -> str | None:
    with suppress(OSError):
        return digest(reading.contents.get(path) or Path(path).read_bytes())
    return None


def _are_as_then(hashes: dict[str, str], reading: Reading) -> bool:
    return all(_hash_of(path, reading) == then for path, then in hashes.items())


def _plays_as_then(evaluator: Evaluator, group: list[Player], seeds: range, kept: Scores) -> bool:
    """Try a few drops, for what no identity covers, such as a library or a server."""
    few = sorted({round(x) for x in np.linspace(0, len(seeds) - 1, CHECKED_DROPS)})
    (now,) = evaluator.play([group], [seeds[place] for place in few])
    traits = [(each.method, each.beams_only, each.own_precoder) for each in (now, kept)]
    same = np.array_equal(now.throughput, kept.throughput[:, few], equal_nan=True)
    for name, each in now.metrics_per_agent.items():
        same &= np.array_equal(each, kept.metrics_per_agent[name][:, few], equal_nan=True)
    return traits[0] == traits[1] and same and np.array_equal(now.gm, kept.gm[:, few])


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
    """Return why a policy has no row. A full disk or a dead worker is no reason, and is raised."""
    reason = in_full(error).removeprefix(f"{label}: ")
    is_users = "(at " in reason  # It names lines of theirs, also from a worker.
    if isinstance(error, OSError) and (error.errno in (errno.ENOSPC, errno.EDQUOT) or not is_users):
        raise error
    return reason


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
