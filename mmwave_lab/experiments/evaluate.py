"""Playing any policies on the same drops."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import holds_every_field
from mmwave_gym.envs.options import Channels, ConfigLike, on_top_of, resolve_options
from mmwave_gym.importing.channel_set import open_channels
from mmwave_gym.score import warn_if_nothing_due
from mmwave_gym.seeds import SPLITS
from mmwave_gym.tasks import TASKS
from mmwave_gym.user_code.code import Code
from mmwave_gym.user_code.reading import reading_once
from mmwave_gym.world.own_world import OwnWorld
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.playing.metrics import check_metrics
from mmwave_lab.playing.players import EnvHeuristic
from mmwave_lab.playing.world import World
from mmwave_lab.policies import naming
from mmwave_lab.policies.entry import Entry
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores, TaskHeuristic


@reading_once()
def evaluate(
    policies: Any,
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
) -> Result:
    """Play each policy on the drops `seed`, `seed + 1`, ..., and the heuristic as the reference.

    Args:
        policies: A list, or a dict from labels to policies. A policy is a baseline's or a shipped
            agent's name, a run folder, "module:name", a trusted Stable-Baselines3 .zip, a
            scheduler, a function from an observation to an action, a model with `predict`, a class
            of one, or an `Entry`. A list of those is a group: several seeds of one agent. Each drop
            plays a copy of the policy as it was passed.
        config: The cell, or a dict of fields to go on top of the task or the run folders' cell.
        drops: How many. By default 200, or those of `channels` in the split if those are fewer.
        seed: The first drop's number in the split. For a test drop, that is its seed.
        task: One of `TASKS`, in place of the run folders' cell.
        channels: Imported channels or their file.
        arrivals: Your own packets, as the env takes them.
        attenuation: Your own losses, likewise.
        metrics: Your own columns: functions of the view after each step, by name. Each returns
            [cells] or [cells, UEs], and a drop's figure is the mean.
        split: "test" for the drops to report, or "validation" for those to tune on.
        reference: A label or a policy. Every policy gets a paired ratio to that one too.
        solver: "search" or "lp", for the paper's offline optimum.
        trust_code: Run the files that a run names for its own observation and network.
        jobs: Worker processes, or None for every core. The results do not depend on it. By
            default the drops are played in this process, or on all cores of the cluster.
        ray_address: Run the workers on this Ray cluster.
        progress: Show a progress bar.
    """
    labelled, reference = naming.with_reference(policies, reference)
    world = open_world(
        labelled.values(),
        config,
        task,
        channels,
        split,
        trust_code,
        arrivals,
        attenuation,
        check_metrics(metrics),
    )
    seeds = world.seeds(seed, drops)
    evaluator = Evaluator(world, solver, jobs, ray_address, "Evaluating" if progress else None)
    groups = [evaluator.players(policy) for policy in [*labelled.values(), "heuristic"]]
    try_world(world, seeds)
    *scored, heuristic = evaluator.play(groups, seeds)
    result = result_of(world, seeds, dict(zip(labelled, scored, strict=True)), heuristic, reference)
    task, inherited = inherited_method(labelled.values(), world, task)
    if not inherited:
        return result
    usual = Entry("heuristic", **{name: getattr(TASKS[task], name) for name in inherited})
    try:
        below = evaluator.play([evaluator.players(usual)], seeds)[0].score_per_drop
    except InputError:  # The task's method cannot go with what was changed of its world.
        return result
    return replace(result, task_heuristic=TaskHeuristic(task, inherited, below.tolist()))


def inherited_method(
    policies: Iterable[Any], world: World, task: str | None
) -> tuple[str, dict[str, Any]]:
    """Return a run's task, and the fields of its own method that the cell has in place of those."""
    for policy in (member.policy for each in policies for member in naming.members(each)):
        if (run := naming.run_of(policy)) is not None:
            name = checks.choice("task", task or run.task or "paper", TASKS)
            changed = world.config.method_beside(TASKS[name]).items() & run.method.items()
            if inherited := {k: value for k, value in sorted(changed) if k != "reward"}:
                return name, inherited
    return "paper", {}


def open_world(
    policies: Iterable[Any],
    config: ConfigLike,
    task: str | None,
    channels: Channels,
    split: str,
    trust_code: bool,
    arrivals: Any,
    attenuation: Any,
    metrics: Mapping[str, Code],
) -> World:
    """Return the world that the arguments of `evaluate` name."""
    split, trust_code = checks.choice("split", split, SPLITS), checks.flag("trust_code", trust_code)
    opened = None if channels is None else open_channels(channels)
    if task is None and (config is None or not holds_every_field(config)):
        arrivals, attenuation = naming.trained_world(policies, arrivals, attenuation, trust_code)
        fields: Any = config or {}
        try:
            config, opened = naming.trained_cell(policies, fields, opened)
        except InputError as error:
            if config is None and opened is None:
                raise
            config = on_top_of(None, opened, fields)
            warnings.warn(f"The runs' cell gives way to the default one. {error}", stacklevel=3)
    cell, part = resolve_options(config, opened, None if opened is None else split, {}, task)
    (own := OwnWorld.of(arrivals, attenuation)).check(cell)
    return World(cell, part, {}, trust_code, split, opened, None, own, metrics)


def try_world(world: World, seeds: Sequence[int]) -> None:
    """Play one mega block, so that an error in the user's world or metrics is no policy's."""
    if world.own or world.metrics:
        EnvHeuristic().check(world, seeds)


def result_of(
    world: World,
    seeds: Sequence[int],
    by_label: dict[str, Scores],
    heuristic: Scores,
    reference: str | None = None,
) -> Result:
    """Return the result of some policies' scores, and warn of what would make it misleading."""
    for label, scores in by_label.items():
        warn_of_twins(label, scores)
    warn_if_nothing_due({name: each[0] for name, each in heuristic.counts.items()}, by_ue=True)
    file = None if (opened := world.all_channels) is None else str(opened.path or opened)
    result = Result.beside(heuristic, world.config, seeds, by_label, file, world.split, reference)
    return replace(result, world=world.own.describe())


def warn_of_twins(label: str, scores: Scores) -> None:
    """Warn of a group whose interval is too narrow, because some of its members are the same."""
    if (distinct := len({each.tobytes() for each in scores.throughput})) < len(scores.gm):
        warnings.warn(
            f"{label} is shown as {len(scores.gm)} seeds, but they play in only {distinct} "
            "different way(s). Train each with a --seed of its own.",
            stacklevel=3,
        )
