"""Playing policies at each value of one or two fields of the cell."""

import itertools
import shutil
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from agents.runs import Folder, as_path
from mmwave_gym import checks, files
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config, check_field, check_names, holds_every_field
from mmwave_gym.envs.options import Channels, ConfigLike
from mmwave_gym.user_code.errors import lines_of
from mmwave_lab.experiments.evaluate import open_world, result_of
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.experiments.rows import (
    Report,
    reason_of,
    refuse_if_nowhere,
    refuse_if_unknown,
    reporting,
    score_row,
)
from mmwave_lab.playing.cluster import joined
from mmwave_lab.playing.world import World
from mmwave_lab.policies import naming
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores
from mmwave_lab.results.sweep import FILES, Point, Sweep, describe_point

MAX_POINTS = 1000


def sweep(
    policies: Any,
    over: Mapping[str, Iterable[Any]],
    config: ConfigLike = None,
    drops: int | None = None,
    seed: int = 0,
    *,
    task: str | None = None,
    channels: Channels = None,
    split: str = "test",
    reference: Any = None,
    solver: str = "search",
    trust_code: bool = False,
    jobs: int | Literal["auto"] | None = "auto",
    ray_address: str | None = None,
    progress: bool = False,
    out: Folder | None = None,
    overwrite: bool = False,
) -> Sweep:
    """Evaluate the policies at every value of a field, on the same seeds.

    Args:
        over: A field and its values, as in `{"speed_kmh": [1, 3, 10]}`. Two fields make a grid.
        out: A folder for `sweep.csv`, `.json`, `.pdf` and `.png`. If the sweep is killed, the same
            call goes on from what it had finished there.
        overwrite: Replace the files of an earlier sweep in `out`.

    The other arguments are those of `evaluate`.
    """
    values = _checked(over)
    labelled, reference = naming.with_reference(policies, reference)
    points = [dict(zip(values, x, strict=True)) for x in itertools.product(*values.values())]
    if config is None or not holds_every_field(config):
        config = {**(config or {}), **points[0]}  # type: ignore[dict-item]
    base = open_world(labelled.values(), config, task, channels, split, trust_code)
    evaluator, seeds = (
        Evaluator(base, solver, jobs, ray_address, keep_notes=False),
        base.seeds(seed, drops),
    )
    evaluators = {tuple(x.values()): replace(evaluator, world=_at(base, x)) for x in points}
    folder = None if out is None else as_path(out).absolute()
    store = folder and folder / "unfinished"
    if folder and store:
        # A kill while it was saving leaves some of the files, beside the rows.
        overwrite = checks.flag("overwrite", overwrite) or (store / "saving").exists()
        for name in FILES:
            how = "--overwrite, or overwrite=True"
            files.check_target(folder / name, overwrite=overwrite, how=how)
    with files.sole_use(folder, "sweep") if folder else nullcontext():
        with joined(ray_address), reporting(progress) as report:
            scored = _play(labelled, list(values), evaluators, seeds, store, report)
        results: dict[Point, Result] = {}
        gaps: dict[tuple[str, Point], str] = {}
        for point, each in evaluators.items():
            row = {label: scored[label, point] for label in labelled}
            gaps |= {(label, point): why for label, why in row.items() if isinstance(why, str)}
            found = {label: x for label, x in row.items() if isinstance(x, Scores)}
            heuristic = scored[None, point]
            assert isinstance(heuristic, Scores)
            named_one = reference if reference in found else None
            results[point] = result_of(each.world, seeds, found, heuristic, named_one)
        outcome = Sweep(values, list(labelled), results, gaps, reference)
        if folder and store:
            (store / "saving").touch()
            outcome.save(folder, overwrite=True)
            files.remove_drafts(folder)
            shutil.rmtree(store)
    return outcome


def _play(
    labelled: dict[str, Any],
    fields: list[str],
    evaluators: dict[Point, Evaluator],
    seeds: range,
    store: Path | None,
    report: Report,
) -> dict[tuple[str | None, Point], Scores | str]:
    """Return each policy's scores at each point, or why it has none. None is the heuristic."""
    places = {point: describe_point(fields, point) for point in evaluators}
    for label, policy in labelled.items():  # A misspelt name is refused before anything is played.
        refuse_if_unknown(label, policy, {places[x]: evaluators[x] for x in evaluators}, "point")
    same = next((x for x in labelled if naming.built_in_name(labelled[x]) == "heuristic"), None)
    rows: dict[str | None, Any] = {**labelled} | ({None: "heuristic"} if same is None else {})
    scored: dict[tuple[str | None, Point], Scores | str] = {}
    for name, policy in rows.items():
        label = "heuristic" if name is None else name
        for point, evaluator in evaluators.items():
            report(len(scored), len(rows) * len(evaluators), f"{label} at {places[point]}")
            try:
                scored[name, point] = score_row(evaluator, label, policy, seeds, store)[0]
            except Exception as error:
                # A full disk or a dead worker says nothing about the policy.
                if name == same or (isinstance(error, OSError) and not lines_of(error)):
                    raise
                scored[name, point] = reason_of(label, error)
        refuse_if_nowhere(label, {places[x]: scored[name, x] for x in evaluators}, "point")
    return scored | {(None, point): scored[same, point] for point in evaluators}


def _checked(over: Any) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
        raise InputError(
            f"over must name one or two fields with their values, as in {{'n_ues': [5, 10]}}, not "
            f"{over!r}."
        )
    check_names(over)
    values, n_points = {}, 1
    for name, given in over.items():
        if isinstance(getattr(Config, name), tuple):
            raise InputError(f"{name} holds several numbers, so it cannot be swept.")
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputTypeError(f"over[{name!r}] must be a list of values, not {given!r}.")
        found = [check_field(name, value) for value in itertools.islice(given, MAX_POINTS + 1)]
        if len(set(found)) < len(found) or not found:
            raise InputError(f"{name} must be swept over different values, not {found}.")
        values[name], n_points = found, n_points * len(found)
    if n_points > MAX_POINTS:
        raise InputError(f"A sweep can have at most {MAX_POINTS:,} points, and this has more.")
    return values


def _at(world: World, fields: dict[str, Any]) -> World:
    """Return the world with some fields changed, if its cell and its channels allow that."""
    try:
        config = world.config.replace(**fields)
        if world.channels is not None:
            world.channels.config(**config.to_dict())
    except InputError as error:
        where = describe_point(list(fields), tuple(fields.values()))
        raise InputError(f"At {where}: {error}") from None
    return world._replace(config=config)
