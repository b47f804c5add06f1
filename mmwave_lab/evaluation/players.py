"""The ways to play drops: a scheduler in a cell, an agent in the env, or the bound."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

import baselines
from mmwave_gym.cell.cells import Cell
from mmwave_gym.cell.fairness import geometric_mean
from mmwave_gym.compiled.jit import Floats, row
from mmwave_gym.config import Config
from mmwave_gym.envs.vector import MmWaveDiscreteVectorEnv, MmWaveVectorEnv
from mmwave_gym.radio.channel_set import ChannelSet


class World(NamedTuple):
    """Where drops come from."""

    config: Config
    channels: ChannelSet | None = None


class Played(NamedTuple):
    """The outcome of one drop."""

    gm: float  # Mbit/s
    throughput: Floats  # [UEs]: means over the drop; NaN for the bound
    ms_per_block: float


class Player(Protocol):
    """A policy, ready to be sent to a worker."""

    @property
    def batch(self) -> int:
        """How many drops it plays in one task. Results must not depend on the number of jobs."""

    @property
    def achievable(self) -> bool:
        """Whether a real BS could have its score."""

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Refuse now what would fail later, and compile the kernels before any worker does."""

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops."""


def _outcome(delivered: Floats, seconds: float, n_blocks: int) -> Played:
    gm = geometric_mean(delivered, n_blocks)
    return Played(gm, delivered / n_blocks, 1000 * seconds / n_blocks)


def _play_drop(policy: Any, cell: Cell, answers: str = "allocation") -> Played:
    """Play a scheduler, and time its decisions. Only our own relaxations report their rates."""
    config, seconds, allocates = cell.config, 0.0, answers == "allocation"
    if hasattr(policy, "reset"):
        policy.reset(int(cell.seeds[0]))
    decide, take = (policy.schedule, cell.play) if allocates else (policy.throughput, cell.credit)
    for _ in range(config.n_blocks):
        block = cell.block()
        start = perf_counter()
        answer = decide(block)
        seconds += perf_counter() - start
        take(answer)
    return _outcome(cell.history.delivered[0], seconds, config.n_blocks)


def _drops(world: World, seeds: Sequence[int]) -> Iterator[Cell]:
    """Yield one cell at the start of each drop in turn."""
    cell = Cell(*world)
    for seed in seeds:
        cell.start(seed)
        yield cell


@dataclass(frozen=True)
class BaselinePlayer:
    """One of `baselines.NAMES`."""

    name: str
    solver: str = "search"

    @property
    def batch(self) -> int:
        """Many drops for the quick ones, so that handing out tasks costs little."""
        return 1 if baselines.class_of(self.name).has_size_limit else 16

    @property
    def achievable(self) -> bool:
        """Whether a real BS could have its score."""
        return baselines.class_of(self.name).achievable

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Refuse at once if any of the drops is too large for the search."""
        baseline = baselines.make(self.name, world.config, solver=self.solver)
        for cell in _drops(world, seeds if baseline.has_size_limit else seeds[:1]):
            drop = row(cell.source.drops, 0)
            baseline.check_size(drop.beam_of, int(drop.n_beams[0]), world.config.n_rbls)
        _warm_up(self)

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops."""
        _warm_up(self)
        return self._play(world, seeds)

    def _play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        baseline, outcomes = baselines.make(self.name, world.config, solver=self.solver), []
        for cell in _drops(world, seeds):
            if baseline.answers == "gm":
                start, unknown = perf_counter(), np.full(world.config.n_ues, np.nan)
                gm = baseline.gm_limit(cell)
                milliseconds = 1000 * (perf_counter() - start) / world.config.n_blocks
                outcomes.append(Played(gm, unknown, milliseconds))
            else:
                outcomes.append(_play_drop(baseline, cell, baseline.answers))
        return outcomes


@cache
def _warm_up(player: BaselinePlayer) -> None:
    """Load a baseline's kernels once in each process, so that no timed call has to."""
    player._play(World(Config(n_ues=3, n_rf_chains=2, n_blocks=1)), [0])


@dataclass(frozen=True)
class SchedulerPlayer:
    """A user's object with `schedule(block)`, and perhaps `reset(seed)`."""

    scheduler: Any
    batch: int = 1
    achievable = True

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Try one mega block."""
        _play_drop(self.scheduler, next(_drops(_one_block(world), seeds)))

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops."""
        self.check(world, seeds)  # Whatever it loads or compiles on its first call is not timed.
        return [_play_drop(self.scheduler, each) for each in _drops(world, seeds)]


@dataclass(frozen=True)
class AgentPlayer:
    """A policy that acts in the env, on a batch of drops at once. Its time includes the env's."""

    act: Callable[[Any, Any], Any]
    """From the observations and the vector env to the actions."""
    discrete: bool
    batch: int = 50
    achievable = True

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Try one mega block."""
        self._play(_one_block(world), seeds[:1])

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops."""
        self.check(world, seeds)
        return self._play(world, seeds)

    def _play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        kind = MmWaveDiscreteVectorEnv if self.discrete else MmWaveVectorEnv
        split = None if world.channels is None else "all"
        envs = kind(len(seeds), config=world.config, channels=world.channels, split=split)
        observations, info = envs.reset(seed=list(seeds))
        delivered, start = np.zeros_like(info["throughput"]), perf_counter()
        for _ in range(world.config.n_blocks):
            observations, *_, info = envs.step(self.act(observations, envs))
            delivered += info["throughput"]
        seconds = (perf_counter() - start) / len(seeds)
        return [_outcome(each, seconds, world.config.n_blocks) for each in delivered]


def _one_block(world: World) -> World:
    return world._replace(config=world.config.replace(n_blocks=1))
