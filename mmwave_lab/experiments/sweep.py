"""Playing policies at each value of one or two fields of the cell."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import baselines
from agents.runs.folder import Folder
from agents.runs.shipped import shipped_task
from mmwave_gym import files
from mmwave_gym.checks import InputError
from mmwave_gym.config import holds_every_field
from mmwave_gym.envs.options import Channels, ConfigLike
from mmwave_gym.grid import check_grid, points_of
from mmwave_gym.user_code.reading import reading_once
from mmwave_lab.experiments.evaluate import inherited_method, open_world, result_of, try_world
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
from mmwave_lab.playing.metrics import check_metrics
from mmwave_lab.playing.world import World
from mmwave_lab.policies import naming
from mmwave_lab.policies.entry import Entry
from mmwave_lab.results import columns
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores
from mmwave_lab.results.sweep import FILES, Point, Sweep, describe_point
from mmwave_lab.results.tables import KEPT, describe_inheritance

MAX_POINTS = 1000


@reading_once()
def sweep(
    policies: Any,
    over: Mapping[str, Iterable[Any]],
    config: ConfigLike = None,
    drops: int | None = None,
    seed: int = 0,
    *,
    task: str | None = None,
    channels: Channels = None,
    arrivals: Any = None,
    attenuation: Any = None,
    metrics: Mapping[str, Any] | None = None,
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
    if len(values := check_grid("over", over, MAX_POINTS)) > 2:
        raise InputError(f"over must name one or two fields, not {list(values)}.")
    labelled, reference = naming.with_reference(policies, reference)
    points = points_of(values)
    if config is None or not holds_every_field(config):
        fields: Any = config or {}
        for name in values.keys() & fields.keys():
            if fields[name] not in values[name]:
                warnings.warn(
                    f"{name} is swept, so config's {fields[name]!r} is not played.", stacklevel=3
                )
        config = {**fields, **points[0]}
    metrics = check_metrics(metrics, [*columns.SWEEP, *values])
    base = open_world(
        labelled.values(), config, task, channels, split, trust_code, arrivals, attenuation, metrics
    )
    evaluator, seeds = (
        Evaluator(base, solver, jobs, ray_address, keep_notes=False),
        base.seeds(seed, drops),
    )
    evaluators = {tuple(x.values()): replace(evaluator, world=_at(base, x)) for x in points}
    command = values, list(labelled), seeds, base.config, [x.name for x in base.own if x]
    store = Store.inside(out, "unfinished", FILES, overwrite, command)
    notes = _check_points(
        labelled, {describe_point(values, x): e for x, e in evaluators.items()}, seeds
    )
    with files.sole_use(store.out if store else None, "sweep"):
        with joined(ray_address), reporting(progress) as report:
            scored, kept = _play(labelled, list(values), evaluators, seeds, store, report)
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
        notes += _ignored_fields(list(values), list(labelled), results)
        for note in notes:
            warnings.warn(note, stacklevel=3)
        task, inherited = inherited_method(labelled.values(), base, task)
        if inherited := {name: x for name, x in inherited.items() if name not in values}:
            notes.append(describe_inheritance(task, inherited))
        outcome = Sweep(values, list(labelled), results, gaps, reference, notes, kept)
        if store:
            store.finish(outcome.outputs(store.out), overwrite, outcome)
    return outcome


def _check_points(
    labelled: dict[str, Any], places: dict[str, Evaluator], seeds: range
) -> list[str]:
    """Refuse a bad name or value before anything is played. Returns notes on the curves."""
    for label, policy in labelled.items():
        refuse_if_unknown(label, policy, places, "point")
    for place, evaluator in places.items():
        try:
            try_world(evaluator.world, seeds)
            evaluator.check([evaluator.players("heuristic")], seeds)
        except InputError as error:
            raise InputError(f"At {place}: {error}") from None
    notes = []
    for label, policy in labelled.items():
        name = naming.built_in_name(Entry(policy).policy)
        if name and name not in baselines.NAMES:
            tasks = {shipped_task(name, each.world.config): None for each in places.values()}
            what = f"joins the agents or layers of several tasks: {', '.join(tasks)}"
            notes += [f"The curve of {label} {what}."] if len(tasks) > 1 else []
    return notes


def _ignored_fields(
    fields: list[str], labels: list[str], results: dict[Point, Result]
) -> Iterator[str]:
    """Say which curves do not follow a swept field."""
    for label, (axis, field) in itertools.product(labels, enumerate(fields)):
        curve = {point: x.policies[label] for point, x in results.items() if label in x.policies}
        lines = {
            (*x[:axis], *x[axis + 1 :], each.throughput.tobytes()) for x, each in curve.items()
        }
        if own := [each.method[field] for each in curve.values() if field in each.method]:
            yield f"{label} brings its own {field}={own[0]}, so its curve does not follow {field}."
        elif len(lines) == len({x[:-1] for x in lines}) < len(curve) and not any(
            x.is_bound for x in curve.values()
        ):
            yield f"{label} plays exactly the same at every value of {field}."


def _play(
    labelled: dict[str, Any],
    fields: list[str],
    evaluators: dict[Point, Evaluator],
    seeds: range,
    store: Store | None,
    report: Report,
) -> tuple[dict[tuple[str | None, Point], Scores | str], list[str]]:
    """Return each policy's scores at each point or why it has none, and notes on what was kept.

    The label None is the heuristic's.
    """
    places = {point: describe_point(fields, point) for point in evaluators}
    same = next((x for x in labelled if naming.built_in_name(labelled[x]) == "heuristic"), None)
    rows: dict[str | None, Any] = {**labelled} | ({None: "heuristic"} if same is None else {})
    scored: dict[tuple[str | None, Point], Scores | str] = {}
    kept: dict[str, list[str]] = {}
    for name, policy in rows.items():
        label = "heuristic" if name is None else name
        for point, evaluator in evaluators.items():
            report(len(scored), len(rows) * len(evaluators), f"{label} at {places[point]}")
            try:
                scored[name, point], is_kept = score_row(evaluator, label, policy, seeds, store)
                if is_kept:
                    kept.setdefault(label, []).append(places[point])
            except Exception as error:
                if name == same:
                    raise
                scored[name, point] = reason_of(label, error)
        refuse_if_nowhere(label, {places[x]: scored[name, x] for x in evaluators}, "point")
    notes = [f"Kept from an earlier run: {label} at {'; '.join(x)}" for label, x in kept.items()]
    notes += [KEPT] if any(not naming.built_in_name(rows.get(x, "heuristic")) for x in kept) else []
    return scored | {(None, point): scored[same, point] for point in evaluators}, notes


def _at(world: World, fields: dict[str, Any]) -> World:
    """Return the world with some fields changed, if its cell and its channels allow that."""
    try:
        config = world.config.replace(**fields)
        world.own.check(config)
        if world.channels is not None:
            world.channels.config(**config.to_dict())
    except InputError as error:
        where = describe_point(list(fields), tuple(fields.values()))
        raise InputError(f"At {where}: {error}") from None
    return world._replace(config=config)
