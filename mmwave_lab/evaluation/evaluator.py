"""Playing any policies on the same drops."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

import agents
import baselines
from agents.seen import check_unseen
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import holds_every_field
from mmwave_gym.envs.options import Channels, ConfigLike, on_top_of, resolve_options
from mmwave_gym.radio.channel_set import open_channels
from mmwave_gym.score import warn_if_nothing_due
from mmwave_gym.seeds import SPLITS
from mmwave_gym.user_code import blamed
from mmwave_lab.evaluation import policies as named
from mmwave_lab.evaluation.entry import DEFAULTS, Entry, named_method
from mmwave_lab.evaluation.own_player import ONE_AT_A_TIME, OwnPlayer
from mmwave_lab.evaluation.parallel import run_tasks
from mmwave_lab.evaluation.players import (
    AgentPlayer,
    BaselinePlayer,
    Declined,
    Played,
    Player,
    World,
)
from mmwave_lab.evaluation.spaces import check_agent
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores


def evaluate(
    policies: Any,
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
        split: "test" for the drops to report, or "validation" for those to tune on.
        reference: A label or a policy. Every policy gets a paired ratio to that one too.
        solver: "search" or "lp", for the paper's offline optimum.
        trust_code: Run the files that a run names for its own observation and network.
        jobs: Worker processes, or None for every core. The results do not depend on it. By
            default the drops are played in this process, or on all cores of the cluster.
        ray_address: Run the workers on this Ray cluster.
        progress: Show a progress bar.
    """
    labelled, reference = named.with_reference(policies, reference)
    world = open_world(labelled.values(), config, task, channels, split, trust_code)
    seeds = world.seeds(seed, drops)
    match = Match(world, solver, jobs, ray_address, "Evaluating" if progress else None)
    groups = [match.players(policy) for policy in [*labelled.values(), "heuristic"]]
    *scored, heuristic = match.play(groups, seeds)
    return result_of(world, seeds, dict(zip(labelled, scored, strict=True)), heuristic, reference)


def open_world(
    policies: Iterable[Any],
    config: ConfigLike,
    task: str | None,
    channels: Channels,
    split: str,
    trust_code: bool,
) -> World:
    """Return the world that the arguments of `evaluate` name."""
    split = checks.choice("split", split, SPLITS)
    opened = None if channels is None else open_channels(channels)
    if task is None and (config is None or not holds_every_field(config)):
        fields: Any = config or {}
        try:
            config, opened = named.trained_cell(policies, fields, opened)
        except InputError as error:
            if config is None and opened is None:
                raise
            config = on_top_of(None, opened, fields)
            warnings.warn(f"The runs' cell gives way to the default one. {error}", stacklevel=3)
    cell, part = resolve_options(config, opened, None if opened is None else split, {}, task)
    trust_code = checks.flag("trust_code", trust_code)
    return World(cell, part, trust_code=trust_code, split=split, all_channels=opened)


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
    warn_if_nothing_due({name: each[0] for name, each in heuristic.counts.items()})
    file = None if (opened := world.all_channels) is None else str(opened.path or opened)
    return Result.beside(heuristic, world.config, seeds, by_label, file, world.split, reference)


@dataclass(frozen=True)
class Match:
    """A world, and the way to play policies on it.

    Attributes:
        title: Of the progress bar, if there is one.
        own_methods: Each run plays its own method, as in the benchmark.
        keep_notes: A policy that takes notes has them afterwards. Else none is left changed.
    """

    world: World
    solver: str = "search"
    jobs: int | Literal["auto"] | None = 1
    ray_address: str | None = None
    title: str | None = None
    own_methods: bool = False
    keep_notes: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", checks.choice("solver", self.solver, ("search", "lp")))

    def players(self, policy: Any) -> list[Player]:
        """Return a player for each member of a policy's group."""
        players, recipes = [], []
        for given in named.members(policy):
            label, source = named.label_of(given), named.source_of(given.policy)
            opened = source.opened() if source else nullcontext(given.policy)
            with ONE_AT_A_TIME, blamed(label), opened as found:
                for place, entry in enumerate(named.members(given.holding(found))):
                    own = self._own_method(entry, label)
                    player, recipe = self._player(Entry(entry, **own), label)
                    if source and isinstance(player, OwnPlayer):
                        player = OwnPlayer(Entry(given.holding(source), **own), place, label)
                    players.append(player)
                    recipes.append(recipe | named_method(entry.method))
        for key in dict.fromkeys(key for recipe in recipes for key in recipe):
            if len(values := list(dict.fromkeys(str(each.get(key)) for each in recipes))) > 1:
                warnings.warn(
                    f"{named.label_of(policy)} is shown as seeds of one agent, but its members "
                    f"differ in {key}: {', '.join(values)}. To compare them, pass each alone.",
                    stacklevel=3,
                )
                break
        return players

    def check(self, groups: list[list[Player]], seeds: Sequence[int]) -> list[Player]:
        """Refuse what cannot be played, and return each of the groups' players once."""
        players: list[Player] = []
        for player in (each for group in groups for each in group if each not in players):
            player.check(self.world, seeds)
            players.append(player)
        if (channels := self.world.all_channels) is not None:
            for agent in (each for player in players for each in player.agents(self.world)):
                if agent.origin:
                    run, folder = agent.origin
                    check_unseen(run, folder, channels, seeds, self.world.split)
        return players

    def play(self, groups: list[list[Player]], seeds: Sequence[int]) -> list[Scores]:
        """Return each group's scores."""
        players = self.check(groups, seeds)
        jobs = self.jobs if self.jobs != "auto" else 1 if self.ray_address is None else None
        tasks = {
            (number, start): partial(player.play, self.world, seeds[start : start + player.batch])
            for number, player in enumerate(players)
            for start in range(0, len(seeds), player.batch)
        }
        run = partial(run_tasks, progress=self.title)
        answers: dict[Any, Any] = dict(run(tasks, jobs=jobs, ray_address=self.ray_address))
        declined = {key: answer for key, answer in answers.items() if isinstance(answer, Declined)}
        for label, reason in dict(declined.values()).items():
            warnings.warn(
                f"Workers cannot play {label} ({reason}), so this process does.", stacklevel=3
            )
        answers.update(run({key: tasks[key] for key in declined}, jobs=1))
        played: list[list[Played]] = [[] for _ in players]
        for number, start in tasks:
            played[number] += answers[number, start]
        for player, outcomes in zip(players, played, strict=True):
            player.finish(self.world, dict(zip(seeds, outcomes, strict=True)), self.keep_notes)
        return [self.scores(group, [played[players.index(x)] for x in group]) for group in groups]

    def _player(self, entry: Entry, label: str) -> tuple[Player, dict[str, Any]]:
        """Also returns how it was made, in which the seeds of one agent agree."""
        entry = named.spelt_out(entry, self.world.config)
        name = named.built_in_name(entry.policy)
        if name in baselines.NAMES and not entry.needs_env:
            solver = self.solver if baselines.class_of(name).has_lp else "search"
            return BaselinePlayer(name, solver, entry.method), {"algorithm": name}
        entry = named.loaded(entry, self.world)
        recipe = {"algorithm": getattr(entry.policy, "algorithm", None)}
        if named.is_agent(agent := entry.policy) and agent.origin:
            run = agent.origin[0]
            recipe = {"algorithm": run.settings.algorithm} | asdict(run.settings)
            recipe |= run.config.to_dict() | {"seed": None, "threads": None}
            recipe |= {f"own {role}": each["name"] for role, each in run.code.items()}
        # Code of the user's may have memory, so it plays each drop as a copy.
        is_ours = named.is_agent(agent) and type(agent) is agents.Agent and not agent.has_own_code
        if is_ours and entry.wrap is None:
            check_agent(agent, self.world.under(entry.method).config)
            return AgentPlayer(agent, entry.method), recipe
        return OwnPlayer(entry, 0, label), recipe

    def _own_method(self, entry: Entry, label: str) -> dict[str, Any]:
        """Return what a run brings of its own method, and warn of what it loses."""
        run, cell = named.run_of(entry.policy), self.world.config
        said = entry.method | (entry.policy.env_options if named.is_agent(entry.policy) else {})
        own = {k: v for k, v in (run.method if run else {}).items() if k not in said}
        lost = [f"{k}={v!r}" for k, v in own.items() if k != "reward" and v != getattr(cell, k)]
        if lost and not self.own_methods:
            warnings.warn(
                f"{label} was trained with {', '.join(lost)}, and is played on this cell's method. "
                f"To keep its own, pass mmwave_lab.Entry({label!r}, {', '.join(lost)}).",
                stacklevel=4,
            )
        return own if self.own_methods else {}

    def scores(self, group: list[Player], rows: list[list[Played]]) -> Scores:
        """Return what the members of a group have played, as one row."""
        gm, throughput, ms = (np.array([[drop[i] for drop in r] for r in rows]) for i in range(3))
        names = sorted(set.intersection(*(set(row[0].counts) for row in rows)))
        counts = {n: np.array([[drop.counts[n] for drop in r] for r in rows]) for n in names}
        drops, cell = [drop for row in rows for drop in row], self.world.config.to_dict() | DEFAULTS
        method = {k: v for drop in drops for k, v in drop.method.items() if v != cell[k]}
        return Scores(
            gm,
            throughput,
            float(ms.mean()),
            all(player.achievable for player in group),
            counts,
            any(drop.own_precoder for drop in drops),
            method,
            all(drop.beams_only for drop in drops),
        )


def warn_of_twins(label: str, scores: Scores) -> None:
    """Warn of a group whose interval is too narrow, because some of its members are the same."""
    if (distinct := len({each.tobytes() for each in scores.throughput})) < len(scores.gm):
        warnings.warn(
            f"{label} is shown as {len(scores.gm)} seeds, but they play in only {distinct} "
            "different way(s). Train each with a --seed of its own.",
            stacklevel=3,
        )
