"""Playing any policies on the same drops."""

import warnings
from functools import partial
from typing import Any, Literal

import numpy as np

from agents.seen import check_unseen
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.envs.options import Channels, ConfigLike, resolve_options
from mmwave_gym.radio.channel_set import ChannelSet, open_channels
from mmwave_gym.seeds import TEST
from mmwave_lab.evaluation.parallel import run_tasks
from mmwave_lab.evaluation.players import BaselinePlayer, Declined, Played, Player, World
from mmwave_lab.evaluation.policies import group_members, label_policies, make_player, trained_cell
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores

DEFAULT_DROPS = 200
MAX_DROPS = 1_000_000


def evaluate(
    policies: Any,
    config: ConfigLike = None,
    drops: int | None = None,
    seed: int = 0,
    *,
    task: str | None = None,
    channels: Channels = None,
    solver: str = "search",
    jobs: int | Literal["auto"] | None = "auto",
    ray_address: str | None = None,
    progress: bool = False,
) -> Result:
    """Play each policy on the drops `seed`, `seed + 1`, ..., and the heuristic as the reference.

    Args:
        policies: A list, or a dict from labels to policies. A policy is a baseline's or a shipped
            agent's name, a run folder, "module:name", a trusted Stable-Baselines3 .zip, a
            scheduler, a function from an observation to an action, a model with `predict`, or a
            class of one. A list of those is a group: several seeds of one agent. Each drop gets
            the policy as it was passed, whatever it remembers of another.
        config: The cell. Without it, that of the run folders with their channels, or the default.
        drops: How many. By default 200, or the test drops of `channels` if those are fewer.
        seed: The first drop's seed.
        task: One of `TASKS`, in place of the run folders' cell. A dict as `config` goes on top.
        channels: Imported channels or their file. Only the test drops are played.
        solver: "search" or "lp", for the paper's offline optimum.
        jobs: Worker processes, or None for every core. The results do not depend on it. By
            default the drops are played in this process, or on all cores of the cluster.
        ray_address: Run the workers on this Ray cluster.
        progress: Show a progress bar.
    """
    labelled = label_policies(policies)
    if not labelled:
        raise InputError(f"policies must hold at least one policy, not {policies!r}.")
    solver = checks.choice("solver", solver, ("search", "lp"))
    if config is None and channels is None and task is None:
        config, channels = trained_cell(labelled.values())
    opened = None if channels is None else open_channels(channels)
    world = World(*resolve_options(config, opened, None if opened is None else "test", {}, task))
    seeds = _seeds(world, drops, seed)
    groups = {
        label: [make_player(member, world, solver) for member in group_members(policy)]
        for label, policy in labelled.items()
    }
    reference = BaselinePlayer("heuristic")
    players = [each for group in groups.values() for each in group if each != reference]
    players.append(reference)
    for player in players:
        player.check(world, seeds)
        if opened is not None:
            for origin in player.origins(world):
                check_unseen(*origin, opened, seeds)

    if jobs == "auto":
        jobs = 1 if ray_address is None else None
    played = _play(players, world, seeds, jobs, ray_address, "Evaluating" if progress else None)

    def scores(group: list[Any]) -> Scores:
        rows = [played[players.index(player)] for player in group]
        gm, throughput, ms = (np.array([[drop[i] for drop in r] for r in rows]) for i in range(3))
        achievable = all(player.achievable for player in group)
        names = set.intersection(*(set(row[0].counts) for row in rows))
        counts = {
            n: np.array([[drop.counts[n] for drop in r] for r in rows]) for n in sorted(names)
        }
        own_precoder = any(drop.own_precoder for row in rows for drop in row)
        return Scores(gm, throughput, float(ms.mean()), achievable, counts, own_precoder)

    scored = {label: scores(group) for label, group in groups.items()}
    file = (channels.path or str(channels)) if isinstance(channels, ChannelSet) else channels
    file = None if file is None else str(file)
    heuristic = scores([reference])
    on_time = heuristic.score_per_drop if world.config.has_traffic else None
    return Result(world.config, list(seeds), scored, heuristic.gm[0], file, on_time)


def _play(
    players: list[Player],
    world: World,
    seeds: range,
    jobs: int | None,
    ray_address: str | None,
    title: str | None,
) -> list[list[Played]]:
    """Return each player's outcome of each drop. What the workers decline is played here."""
    tasks = {
        (number, start): partial(player.play, world, seeds[start : start + player.batch])
        for number, player in enumerate(players)
        for start in range(0, len(seeds), player.batch)
    }
    answers: dict[tuple[int, int], Any]
    answers = dict(run_tasks(tasks, jobs=jobs, ray_address=ray_address, progress=title))
    declined = {key: answer for key, answer in answers.items() if isinstance(answer, Declined)}
    for label, reason in dict(declined.values()).items():
        warnings.warn(
            f"Workers cannot play {label} ({reason}), so this process does.", stacklevel=3
        )
    answers.update(run_tasks({key: tasks[key] for key in declined}, jobs=1, progress=title))
    played: list[list[Played]] = [[] for _ in players]
    for number, start in tasks:
        played[number] += answers[number, start]
    for player, outcomes in zip(players, played, strict=True):
        player.finish(world, seeds, outcomes)
    return played


def _seeds(world: World, drops: int | None, seed: int) -> range:
    end = TEST.stop if world.channels is None else world.channels.n_drops
    seed = checks.integer("seed", seed, 0, end - 1)
    drops = min(DEFAULT_DROPS, end - seed) if drops is None else drops
    name = "drops" if world.channels is None else f"drops (the channels hold {end} for testing)"
    return range(seed, seed + checks.integer(name, drops, 1, min(MAX_DROPS, end - seed)))
