"""Playing any policies on the same drops."""

from functools import partial
from typing import Any

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.options import Channels, resolve_options
from mmwave_gym.radio.channel_set import ChannelSet
from mmwave_gym.seeds import TEST
from mmwave_lab.evaluation.parallel import run_tasks
from mmwave_lab.evaluation.players import BaselinePlayer, Played, World
from mmwave_lab.evaluation.policies import group_members, label_policies, make_player, trained_cell
from mmwave_lab.results.result import Result
from mmwave_lab.results.scores import Scores

DEFAULT_DROPS = 200
MAX_DROPS = 1_000_000


def evaluate(
    policies: Any,
    config: Config | None = None,
    drops: int | None = None,
    seed: int = 0,
    *,
    channels: Channels = None,
    solver: str = "search",
    jobs: int | None = 1,
    ray_address: str | None = None,
    progress: bool = False,
) -> Result:
    """Play each policy on the drops `seed`, `seed + 1`, ..., and the heuristic as the reference.

    Args:
        policies: A list, or a dict from labels to policies. A policy is a baseline's or a shipped
            agent's name, a run folder, "module:name", a trusted Stable-Baselines3 .zip, a
            scheduler, a function from an observation to an action, or a model with `predict`.
            A list of those is a group: several seeds of one agent.
        config: The cell. Without it, that of the run folders with their channels, or the default.
        drops: How many. By default 200, or the test drops of `channels` if those are fewer.
        seed: The first drop's seed.
        channels: Imported channels or their file. Only the test drops are played.
        solver: "search" or "lp", for the paper's offline optimum.
        jobs: Worker processes, or None for every core. The results do not depend on it.
        ray_address: Run the workers on this Ray cluster.
        progress: Show a progress bar.
    """
    labelled = label_policies(policies)
    if not labelled:
        raise InputError(f"policies must hold at least one policy, not {policies!r}.")
    solver = checks.choice("solver", solver, ("search", "lp"))
    if config is None and channels is None:
        config, channels = trained_cell(labelled.values())
    world = World(*resolve_options(config, channels, None if channels is None else "test", {}))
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

    tasks = {
        (number, start): partial(player.play, world, seeds[start : start + player.batch])
        for number, player in enumerate(players)
        for start in range(0, len(seeds), player.batch)
    }
    title = "Evaluating" if progress else None
    answers = dict(run_tasks(tasks, jobs=jobs, ray_address=ray_address, progress=title))
    played: list[list[Played]] = [[] for _ in players]
    for number, start in tasks:
        played[number] += answers[number, start]

    def scores(group: list[Any]) -> Scores:
        rows = [played[players.index(player)] for player in group]
        gm, throughput, ms = (np.array([[drop[i] for drop in r] for r in rows]) for i in range(3))
        achievable = all(player.achievable for player in group)
        return Scores(gm, throughput, float(ms.mean()), achievable)

    scored = {label: scores(group) for label, group in groups.items()}
    origin = (channels.path or str(channels)) if isinstance(channels, ChannelSet) else channels
    origin = None if origin is None else str(origin)
    return Result(world.config, list(seeds), scored, scores([reference]).gm[0], origin)


def _seeds(world: World, drops: int | None, seed: int) -> range:
    end = TEST.stop if world.channels is None else world.channels.n_drops
    seed = checks.integer("seed", seed, 0, end - 1)
    drops = min(DEFAULT_DROPS, end - seed) if drops is None else drops
    name = "drops" if world.channels is None else f"drops (the channels hold {end} for testing)"
    return range(seed, seed + checks.integer(name, drops, 1, min(MAX_DROPS, end - seed)))
