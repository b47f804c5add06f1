"""Scoring policies on every task, beside that task's baselines, one row at a time."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import agents
from agents.runs import OPEN
from mmwave_gym import checks
from mmwave_gym.checks import MissingExtraError
from mmwave_gym.tasks import TASKS
from mmwave_lab.experiments import published
from mmwave_lab.experiments.evaluate import warn_of_twins
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.experiments.rows import (
    Report,
    reason_of,
    refuse_if_nowhere,
    refuse_if_unknown,
    score_row,
)
from mmwave_lab.playing.cluster import joined
from mmwave_lab.playing.compiling import compile_envs
from mmwave_lab.playing.players import EnvHeuristic
from mmwave_lab.playing.world import MAX_DROPS, World
from mmwave_lab.policies.naming import ON_OPEN_LAYERS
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
    "dense": (*_SIMPLE, "coordinated-beams", "greedy", "common-plan", "coordinated", "isolated"),
}
"""Each task's rows, beside the shipped agents. The optima and the bound would take too long."""

_BEST_FOR_BEAMS = {
    "paper": ("best-beams",),
    "no-precoder": ("best-beams",),
    "walking": ("sticky",),
    "sounding": ("sticky",),
    "dense": ("coordinated-beams",),
}


def unlearnt(task: str) -> list[str]:
    """Return the rules that stand for the method of `pretrained-open` with no learning."""
    return [rule + ON_OPEN_LAYERS for rule in ("heuristic", *_BEST_FOR_BEAMS.get(task, ()))]


def rows_of(task: str) -> list[str]:
    """Return our own policies on a task."""
    return [*BASELINES[task], *agents.PRETRAINED * (task != "dense"), *unlearnt(task), OPEN]


def run_benchmark(
    policies: Sequence[str],
    tasks: Sequence[str],
    n_drops: int,
    store: Path,
    report: Report,
    trust_code: bool = False,
    play_all: bool = False,
    **workers: Any,
) -> Board:
    """Score `policies` beside our own rows, which are the stored ones unless we `play_all`.

    Finished rows are kept in `store`, and used again.
    """
    seeds = range(checks.integer("drops", n_drops, 1, MAX_DROPS))
    evaluator = partial(Evaluator, own_methods=True, keep_notes=False)
    evaluators = {
        task: evaluator(World(TASKS[task], trust_code=trust_code), **workers) for task in tasks
    }
    places = [(t, policy) for t in tasks for policy in dict.fromkeys([*rows_of(t), *policies])]
    shipped = {
        (task, policy): scores
        for task, policy in places
        if not (play_all or policy in policies)
        and (scores := published.load_row(task, policy, len(seeds))) is not None
    }
    # A user's come first, so that one which fits nowhere is known before the long wait.
    waiting = [(task, policy) for policy in dict.fromkeys(policies) for task in tasks]
    waiting += [place for place in places if place[1] == "heuristic" and place not in waiting]
    waiting += [place for place in places if place not in waiting and place not in shipped]
    scored: dict[tuple[str, str], tuple[Scores, bool] | str] = {}
    for policy in policies:
        refuse_if_unknown(policy, policy, evaluators, "task")
    compile_envs([TASKS[task] for task in tasks], workers.get("jobs", 1))
    with joined(workers.get("ray_address")):
        for done, (task, policy) in enumerate(waiting):
            report(done, len(waiting), f"{policy} on {task}")
            try:
                if policy == "heuristic" and (task, policy) in shipped:
                    scored[task, policy] = (
                        evaluator(evaluators[task].world).play([[EnvHeuristic()]], seeds)[0],
                        False,
                    )
                else:
                    scored[task, policy] = score_row(evaluators[task], policy, policy, seeds, store)
            except Exception as error:
                if policy not in policies and not isinstance(error, MissingExtraError):
                    raise
                scored[task, policy] = reason_of(policy, error)
            if policy in policies:
                refuse_if_nowhere(policy, {x: scored.get((x, policy)) for x in tasks}, "task")
            if policy == "heuristic" and shipped and not _is_as_stored(task, scored[task, policy]):
                warnings.warn(
                    f"The heuristic's scores on {task} differ from the stored ones, so every row "
                    "is played.",
                    stacklevel=2,
                )
                waiting += [place for place in shipped if place not in waiting]
                shipped = {}
    for path in store.glob("own-*.json"):  # Only an interruption leaves a user's rows.
        path.unlink()
    rows = []
    for task, policy in places:
        found = scored.get((task, policy)) or (shipped[task, policy], False)
        if isinstance(found, str):
            rows.append(Row(task, policy, None, found))
        else:
            heuristic = scored[task, "heuristic"][0]
            assert isinstance(heuristic, Scores)
            warn_of_twins(policy, found[0])
            result = Result.beside(heuristic, TASKS[task], seeds, {policy: found[0]})
            rows.append(Row(task, policy, result, "", found[1], (task, policy) not in scored))
    return Board(rows, len(seeds))


def _is_as_stored(task: str, heuristic: tuple[Scores, bool] | str) -> bool:
    assert not isinstance(heuristic, str)
    expected = published.load_row(task, "heuristic", heuristic[0].gm.shape[1])
    return expected is not None and published.agree(heuristic[0], expected)
