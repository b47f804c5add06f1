"""Scoring policies on every task, beside that task's baselines, one row at a time."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import agents
from agents.runs.folder import Folder
from agents.runs.shipped import OPEN, OPEN_2, OPEN_2_TASKS, open_method
from mmwave_gym import checks, files
from mmwave_gym.checks import InputError, MissingExtraError
from mmwave_gym.tasks import TASKS
from mmwave_gym.user_code.reading import reading_once
from mmwave_lab.experiments import published
from mmwave_lab.experiments.evaluate import try_world, warn_of_twins
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.experiments.rows import (
    Report,
    reason_of,
    refuse_if_nowhere,
    refuse_if_unknown,
    reporting,
    score_row,
)
from mmwave_lab.experiments.store import Store
from mmwave_lab.playing.cluster import joined
from mmwave_lab.playing.compiling import compile_envs
from mmwave_lab.playing.metrics import check_metrics
from mmwave_lab.playing.players import EnvHeuristic
from mmwave_lab.playing.world import DEFAULT_DROPS, MAX_DROPS, World
from mmwave_lab.policies.naming import ON_LAYERS_OF, built_in_name, label_policies
from mmwave_lab.results.board import FILES, Board, Row
from mmwave_lab.results.columns import BENCHMARK
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores

_SIMPLE = ("random", "round-robin", "heuristic")
_GREEDY = ("greedy", "greedy-forecast")
_LATE = (*_SIMPLE, "sticky", "greedy", "predictive", "predictive-tuned", "exact-knowledge")
BASELINES = {
    "paper": (*_SIMPLE, "best-beams", *_GREEDY, "least-power"),
    "no-precoder": (*_SIMPLE, "best-beams", *_GREEDY),
    "crowded": (*_SIMPLE, *_GREEDY, "least-power"),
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
    "dense": (
        *_SIMPLE,
        "coordinated-beams",
        "greedy",
        "common-plan",
        "coordinated",
        "priced-plan",
        "priced",
        "isolated",
    ),
    "headset": (
        *_SIMPLE,
        "sticky",
        "predictive-tuned",
        "frame-aware",
        "frame-search",
        "frame-robust",
        "exact-knowledge",
    ),
}
"""Each task's rows, beside the shipped agents. The optima and the bound would take too long."""

_BEST_FOR_BEAMS = {
    "paper": ("best-beams",),
    "no-precoder": ("best-beams",),
    "walking": ("sticky",),
    "sounding": ("sticky",),
    "dense": ("coordinated-beams",),
}


def unlearnt(task: str, agent: str = OPEN) -> list[str]:
    """Return the rules that stand for the method of a shipped open agent with no learning."""
    if open_method(TASKS[task], agent) == open_method(TASKS[task]):  # One row serves both.
        agent = OPEN
    rules = ["heuristic", *_BEST_FOR_BEAMS.get(task, ())]
    rules += ["sticky"] if (task, agent) == ("headset", OPEN_2) else []
    return [rule + ON_LAYERS_OF[agent] for rule in rules]


def rows_of(task: str) -> list[str]:
    """Return our own policies on a task."""
    rows = [*BASELINES[task], *agents.PRETRAINED * (task != "dense"), *unlearnt(task), OPEN]
    if task in OPEN_2_TASKS:
        rows += [*unlearnt(task, OPEN_2), OPEN_2]
    return list(dict.fromkeys(rows))


@reading_once()
def benchmark(
    policies: Any = (),
    tasks: str | Iterable[str] | None = None,
    drops: int = DEFAULT_DROPS,
    *,
    metrics: Mapping[str, Any] | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    play_all: bool = False,
    trust_code: bool = False,
    jobs: int | Literal["auto"] | None = "auto",
    ray_address: str | None = None,
    progress: bool = False,
) -> Board:
    """Score policies on the tasks' test drops, beside each task's baselines and shipped agents.

    Args:
        tasks: Some of `TASKS`. By default, all.
        out: A folder for `benchmark.json`, `.csv`, `.md`, `.tex` and `.png`. If the benchmark is
            killed, the same call goes on from what it had finished there.
        overwrite: Replace the files of an earlier benchmark in `out`.
        play_all: Play our own rows too, in place of showing their stored scores.

    The other arguments are those of `evaluate`. Each row plays its own method.
    """
    named = tasks.replace(",", " ").split() if isinstance(tasks, str) else tasks or TASKS
    asked = {checks.choice("tasks", name, TASKS) for name in named}
    seeds, labelled = range(checks.integer("drops", drops, 1, MAX_DROPS)), label_policies(policies)
    if jobs not in ("auto", None):
        checks.integer("jobs", jobs, 1, None)
    trust_code, metrics = checks.flag("trust_code", trust_code), check_metrics(metrics, BENCHMARK)
    evaluators = {
        task: Evaluator(
            World(cell, trust_code=trust_code, metrics=metrics),
            "search",
            jobs,
            ray_address,
            own_methods=True,
            keep_notes=False,
        )
        for task, cell in TASKS.items()
        if task in asked
    }
    store = Store.inside(out, "rows", FILES, overwrite, (list(labelled), list(evaluators), seeds))
    for label, policy in labelled.items():
        if any(label in rows_of(task) for task in asked) and built_in_name(policy) != label:
            raise InputError(f"{label!r} is the label of one of our own rows. Choose another.")
        refuse_if_unknown(label, policy, evaluators, "task")
    with files.sole_use(store.out if store else None, "benchmark"):
        compile_envs([TASKS[task] for task in evaluators], 1 if jobs == "auto" else jobs)
        for each in evaluators.values():
            try_world(each.world, seeds)
        with joined(ray_address), reporting(progress) as report:
            board = _play(
                labelled, evaluators, seeds, store, report, checks.flag("play_all", play_all)
            )
        if store:
            store.finish(board.outputs(store.out), overwrite, board)
    return board


def _play(
    policies: dict[str, Any],
    evaluators: dict[str, Evaluator],
    seeds: range,
    store: Store | None,
    report: Report,
    play_all: bool,
) -> Board:
    tasks = list(evaluators)
    places = [(t, policy) for t in tasks for policy in dict.fromkeys([*rows_of(t), *policies])]
    shipped = {
        (task, policy): scores
        for task, policy in places
        if not (play_all or policy in policies)
        and (scores := published.load_row(task, policy, len(seeds))) is not None
    }
    # A user's come first, so that one which fits nowhere is known before the long wait.
    waiting = [(task, policy) for policy in policies for task in tasks]
    waiting += [place for place in places if place[1] == "heuristic" and place not in waiting]
    waiting += [place for place in places if place not in waiting and place not in shipped]
    scored: dict[tuple[str, str], tuple[Scores, bool] | str] = {}
    for done, (task, policy) in enumerate(waiting):
        report(done, len(waiting), f"{policy} on {task}")
        try:
            if policy == "heuristic" and (task, policy) in shipped:
                here = Evaluator(evaluators[task].world)
                scored[task, policy] = here.play([[EnvHeuristic()]], seeds)[0], False
            else:
                given = policies.get(policy, policy)
                scored[task, policy] = score_row(
                    evaluators[task], policy, given, seeds, store, True
                )
        except Exception as error:
            if policy not in policies and not isinstance(error, MissingExtraError):
                raise
            scored[task, policy] = reason_of(policy, error)
        if policy in policies:
            refuse_if_nowhere(policy, {x: scored.get((x, policy)) for x in tasks}, "task")
        if policy == "heuristic" and shipped and not _is_as_stored(task, scored[task, policy]):
            warnings.warn(
                f"The heuristic's scores on {task} differ from the stored ones, so every row is "
                "played.",
                stacklevel=4,
            )
            waiting += [place for place in shipped if place not in waiting]
            shipped = {}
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
    return Board(rows, len(seeds), tuple(policies), tuple(evaluators[tasks[0]].world.metrics))


def _is_as_stored(task: str, heuristic: tuple[Scores, bool] | str) -> bool:
    assert not isinstance(heuristic, str)
    expected = published.load_row(task, "heuristic", heuristic[0].gm.shape[1])
    return expected is not None and published.agree(heuristic[0], expected)
