"""Picking a player for each policy, and playing them all on the same drops."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from os import PathLike
from typing import Any, Literal

import numpy as np

import agents
import baselines
from agents.runs.own_code import code_difference
from agents.runs.seen_drops import check_unseen
from mmwave_gym import checks
from mmwave_gym.user_code.errors import blamed
from mmwave_gym.user_code.identity import identity
from mmwave_lab.playing.method import DEFAULTS, named_method
from mmwave_lab.playing.players import AgentPlayer, BaselinePlayer, Declined, Played, Player
from mmwave_lab.playing.workers import run_tasks
from mmwave_lab.playing.world import World
from mmwave_lab.policies import naming
from mmwave_lab.policies.entry import Entry
from mmwave_lab.policies.own_player import ONE_AT_A_TIME, OwnPlayer
from mmwave_lab.policies.spaces import check_agent
from mmwave_lab.results.scores import Scores


@dataclass(frozen=True)
class Evaluator:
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

    @cached_property
    def world_identity(self) -> str | None:
        """What tells the user's parts of the world from any others."""
        return identity(self.world._replace(all_channels=None)).text

    def players(self, policy: Any) -> list[Player]:
        """Return a player for each member of a policy's group."""
        players, recipes = [], []
        for given in naming.members(policy):
            label, source = naming.label_of(given), naming.source_of(given.policy)
            opened = source.opened() if source else nullcontext(given.policy)
            with ONE_AT_A_TIME, blamed(label), opened as found:
                for place, entry in enumerate(naming.members(given.holding(found))):
                    own = self._own_method(entry, label, isinstance(given.policy, str | PathLike))
                    player, recipe = self._player(Entry(entry, **own), label)
                    if source and isinstance(player, OwnPlayer):
                        player = OwnPlayer(Entry(given.holding(source), **own), place, label)
                    players.append(player)
                    recipes.append(recipe | named_method(entry.method))
        if len(recipes) > 1 and (how := _difference(recipes)):
            warnings.warn(
                f"{naming.label_of(policy)} is shown as seeds of one agent, but its members {how}. "
                "To compare them, pass each alone.",
                stacklevel=3,
            )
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
        entry = naming.spelt_out(entry, self.world.config)
        name = naming.built_in_name(entry.policy)
        if name in baselines.NAMES and not entry.needs_env:
            solver = self.solver if baselines.class_of(name).has_lp else "search"
            return BaselinePlayer(name, solver, entry.method), {"algorithm": name}
        entry = naming.loaded(entry, self.world)
        recipe: dict[str, Any] = {"algorithm": getattr(entry.policy, "algorithm", None)}
        if naming.is_agent(agent := entry.policy) and agent.origin:
            run = agent.origin[0]
            recipe = {f"own {role}": each for role, each in run.code.items()}
            recipe |= {f"own {role}": each for role, each in run.world.items()}
            recipe |= {"algorithm": run.settings.algorithm} | asdict(run.settings)
            recipe |= run.config.to_dict() | {"keep": run.keep, "seed": None, "threads": None}
            recipe |= {"vary": str(run.vary)}
        # Code of the user's may have memory, so it plays each drop as a copy.
        is_ours = naming.is_agent(agent) and type(agent) is agents.Agent and not agent.has_own_code
        if is_ours and entry.wrap is None:
            check_agent(agent, self.world.under(entry.method).config)
            return AgentPlayer(agent, entry.method), recipe
        return OwnPlayer(entry, 0, label), recipe

    def _own_method(self, entry: Entry, label: str, is_named: bool) -> dict[str, Any]:
        """Return what a run brings of its own method, and warn of what it loses."""
        run, cell = naming.run_of(entry.policy), self.world.config
        said = entry.method | (entry.policy.env_options if naming.is_agent(entry.policy) else {})
        said |= run.layers if run else {}  # These come along in any case.
        own = {k: v for k, v in (run.method if run else {}).items() if k not in said}
        lost = [f"{k}={v!r}" for k, v in own.items() if k != "reward" and v != getattr(cell, k)]
        if lost and not self.own_methods:
            given = repr(label) if is_named else "agent"
            warnings.warn(
                f"{label} was trained with {', '.join(lost)}, and is played on this cell's method. "
                f"To keep its own, pass mmwave_lab.Entry({given}, {', '.join(lost)}).",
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
            max(drop.drops_at_once for drop in drops),
            {
                name: np.array([[drop.metrics.get(name, np.nan) for drop in row] for row in rows])
                for name in self.world.metrics
            },
        )


def _difference(recipes: list[dict[str, Any]]) -> str:
    """Say in what the members of a group differ, or may."""
    for key in dict.fromkeys(key for recipe in recipes for key in recipe):
        found: list[Any] = [each.get(key) for each in recipes]
        if all(isinstance(each, dict) for each in found):
            if how := next(filter(None, (code_difference(found[0], x) for x in found)), ""):
                return f"may differ in their {key}: {how}"
        elif len(values := {str(x["name"] if isinstance(x, dict) else x): None for x in found}) > 1:
            return f"differ in {key}: {', '.join(values)}"
    return ""
