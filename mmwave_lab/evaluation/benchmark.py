"""Scoring policies on every task, beside that task's baselines, one row at a time."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import agents
from mmwave_gym import checks
from mmwave_gym.checks import InputError, MissingExtraError
from mmwave_gym.tasks import TASKS
from mmwave_gym.user_code import OURS, in_full
from mmwave_lab.evaluation.evaluator import MAX_DROPS, Match, warn_of_twins
from mmwave_lab.evaluation.players import World
from mmwave_lab.evaluation.policies import built_in_name
from mmwave_lab.results.board import Board, Row
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores

_SIMPLE = ("random", "round-robin", "heuristic")
_GREEDY = ("greedy", "greedy-forecast")
_LATE = (*_SIMPLE, "sticky", "greedy", "predictive", "predictive-tuned", "exact-knowledge")
BASELINES = {
    "paper": (*_SIMPLE, "best-beams", *_GREEDY),
    "no-precoder": (*_SIMPLE, "best-beams", *_GREEDY),
    "crowded": (*_SIMPLE, *_GREEDY),
    "walking": _LATE,
    "sounding": _LATE,
    "xr": (
        *_SIMPLE,
        "proportional-fair",
        "m-lwdf",
        "max-weight",
        "best-beams",
        "greedy",
        "frame-aware",
        "frame-search",
    ),
}
"""Each task's rows, beside the shipped agents. The optima and the bound would take too long."""
CHECKED_DROPS = 8  # of a user's finished row, which are played again before it is kept


def run_benchmark(
    policies: Sequence[str],
    tasks: Sequence[str],
    n_drops: int,
    store: Path,
    report: Callable[[int, int, str], None],
    trust_code: bool = False,
    **workers: Any,
) -> Board:
    """Score `policies` and the baselines. Finished rows are kept in `store`, and used again.

    `report` gets the rows done, the rows in all, and the name of the next.
    """
    n_drops = checks.integer("drops", n_drops, 1, MAX_DROPS)
    places = [
        (task, policy)
        for task in tasks
        for policy in dict.fromkeys([*BASELINES[task], *agents.PRETRAINED, *policies])
    ]
    # A user's come first, so that one which fits nowhere is known before the long wait.
    order = sorted(places, key=lambda place: [*policies, place[1]].index(place[1]))
    matches = {
        task: Match(World(TASKS[task], trust_code=trust_code), apart=True, **workers)
        for task in tasks
    }
    scored: dict[tuple[str, str], tuple[Scores, bool] | str] = {}
    for done, (task, policy) in enumerate(order):
        report(done, len(places), f"{policy} on {task}")
        try:
            scored[task, policy] = _score(matches[task], policy, range(n_drops), store)
        except Exception as error:
            if policy not in policies and not isinstance(error, MissingExtraError):
                raise
            scored[task, policy] = in_full(error).removeprefix(f"{policy}: ")
        reasons = {each: scored.get((each, policy)) for each in tasks}
        if policy in policies and all(isinstance(why, str) for why in reasons.values()):
            lines = [
                f"On {', '.join(each for each in tasks if reasons[each] == why)}: {why}"
                for why in dict.fromkeys(reasons.values())
            ]
            raise InputError(f"{policy} runs on no task. " + "\n".join(lines))
    for path in store.glob("own-*.json"):  # Only an interruption leaves a user's rows.
        path.unlink()
    rows = []
    for task, policy in places:
        found, heuristic = scored[task, policy], scored[task, "heuristic"][0]
        if isinstance(found, str):
            rows.append(Row(task, policy, None, found))
        else:
            assert isinstance(heuristic, Scores)
            result = Result.beside(heuristic, TASKS[task], range(n_drops), {policy: found[0]})
            rows.append(Row(task, policy, result, kept=found[1]))
    return Board(rows, n_drops)


def _score(match: Match, policy: str, seeds: range, store: Path) -> tuple[Scores, bool]:
    """Return a row's scores, and whether they are those of an earlier run."""
    is_ours, cell = built_in_name(policy) is not None, match.world.config
    key = repr((cell, policy, len(seeds), _own_stamp())).encode(errors="backslashreplace")
    path = store / f"{'ours' if is_ours else 'own'}-{hashlib.sha256(key).hexdigest()[:16]}.json"
    stored = None
    with suppress(InputError):
        stored = Result.load(path).policies[policy]
    if stored is not None and is_ours:
        return stored, True
    group = match.players(policy)
    if stored is not None:  # Its code and weights can lie anywhere, so only playing can tell.
        few = sorted({round(x) for x in np.linspace(0, len(seeds) - 1, CHECKED_DROPS)})
        (now,) = match.play([group], few)
        traits = [(each.method, each.beams_only, each.own_precoder) for each in (now, stored)]
        if traits[0] == traits[1] and np.array_equal(now.throughput, stored.throughput[:, few]):
            return stored, True
    (scores,) = match.play([group], seeds)
    warn_of_twins(policy, scores)
    # The heuristic has a row of its own, so this file needs no reference.
    Result.beside(scores, cell, seeds, {policy: scores}).save_json(path, overwrite=True)
    return scores, False


@cache
def _own_stamp() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for package in OURS:
        for pattern in ("*.py", "*.safetensors"):
            for file in sorted((root / package).rglob(pattern)):
                digest.update(file.read_bytes())
    return digest.hexdigest()
