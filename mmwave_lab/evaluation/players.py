"""The ways to play drops: a scheduler in a cell, one of our agents in the env, or the bound."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

import baselines
from agents.runs import Run
from mmwave_gym.cell.cells import Cell
from mmwave_gym.cell.fairness import geometric_mean
from mmwave_gym.compiled.jit import Floats, Ints, row
from mmwave_gym.config import Config
from mmwave_gym.envs.vector import MmWaveDiscreteVectorEnv, MmWaveVectorEnv
from mmwave_gym.radio.channel_set import ChannelSet
from mmwave_gym.scheduling.block import MegaBlock

if TYPE_CHECKING:
    from agents.agent import Agent


class World(NamedTuple):
    """Where drops come from."""

    config: Config
    channels: ChannelSet | None = None

    def env_options(self) -> dict[str, Any]:
        """Return the arguments of an env that plays these drops."""
        split = None if self.channels is None else "all"
        return {"config": self.config, "channels": self.channels, "split": split}


class Played(NamedTuple):
    """The outcome of one drop."""

    gm: float  # Mbit/s
    throughput: Floats  # [UEs]: means over the drop; NaN for the bound
    ms_per_block: float
    counts: Mapping[str, Ints]  # each [UEs], as `Cells.counts` names them
    own_precoder: bool = False


class Declined(NamedTuple):
    """A worker's answer where it cannot play a policy as the caller would."""

    label: str
    reason: str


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

    def play(self, world: World, seeds: Sequence[int]) -> list[Played] | Declined:
        """Play drops."""

    def finish(self, world: World, seeds: Sequence[int], played: Sequence[Played]) -> None:
        """Do what is left to do in the caller, once all drops are played."""
        return

    def origins(self, world: World) -> list[tuple[Run, Path]]:
        """Return the training runs behind it."""
        return []


def outcome(
    delivered: Floats, seconds: float, n_blocks: int, counts: Mapping[str, Ints], cell: int = 0
) -> Played:
    """Sum up a drop from the UEs' summed throughputs, and its place in counts [cells, UEs]."""
    gm, own = (
        geometric_mean(delivered, n_blocks),
        {name: each[cell] for name, each in counts.items()},
    )
    return Played(gm, delivered / n_blocks, 1000 * seconds / n_blocks, own)


def play_cell(
    decide: Callable[[MegaBlock], Any], take: Callable[[Any], None], cell: Cell, n_blocks: int
) -> Played:
    """Play the drop that a cell has begun, and time the decisions."""
    seconds, own_precoder = 0.0, False
    for _ in range(n_blocks):
        block = cell.block()
        start = perf_counter()
        answer = decide(block)
        seconds += perf_counter() - start
        take(answer)
        own_precoder |= getattr(answer, "precoding", None) is not None
    played = outcome(cell.history.delivered[0], seconds, n_blocks, cell.counts())
    return played._replace(own_precoder=own_precoder)


def _drops(world: World, seeds: Sequence[int]) -> Iterator[Cell]:
    """Yield one cell at the start of each drop in turn."""
    cell = Cell(*world)
    for seed in seeds:
        cell.start(seed)
        yield cell


@dataclass(frozen=True)
class BaselinePlayer(Player):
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
        _warm_up(self, world.config.has_traffic, world.config.is_ideal)

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops."""
        _warm_up(self, world.config.has_traffic, world.config.is_ideal)
        return self._play(world, seeds)

    def _play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        baseline, outcomes = baselines.make(self.name, world.config, solver=self.solver), []
        if baseline.reads_truth:
            world = world._replace(config=world.config.with_exact_knowledge())
        for cell in _drops(world, seeds):
            if baseline.answers == "gm":
                start, unknown = perf_counter(), np.full(world.config.n_ues, np.nan)
                gm = baseline.gm_limit(cell)
                milliseconds = 1000 * (perf_counter() - start) / world.config.n_blocks
                outcomes.append(Played(gm, unknown, milliseconds, {}))
            else:
                baseline.reset(int(cell.seeds[0]))
                # Only our own relaxations report their rates.
                allocates = baseline.answers == "allocation"
                decide = baseline.schedule if allocates else baseline.throughput
                take = cell.play if allocates else cell.credit
                outcomes.append(play_cell(decide, take, cell, world.config.n_blocks))
        return outcomes


@cache
def _warm_up(player: BaselinePlayer, has_traffic: bool, is_ideal: bool) -> None:
    """Load a baseline's kernels once in each process, so that no timed call has to."""
    small = Config(
        n_ues=3, n_rf_chains=2, n_blocks=3, priority="whole-drop", margin_db=float(not is_ideal)
    )
    player._play(World(small.replace(traffic="xr") if has_traffic else small), [0])


@dataclass(frozen=True, eq=False)
class AgentPlayer(Player):
    """One of our agents. It has no memory, and no rounding that varies with the batch."""

    agent: "Agent"
    batch = 50
    achievable = True

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Try one mega block."""
        self._play(world, seeds[:1], 1)

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops, all at once. The time includes the env's."""
        self.check(world, seeds)  # Whatever it loads on its first call is not timed.
        return self._play(world, seeds, world.config.n_blocks)

    def origins(self, world: World) -> list[tuple[Run, Path]]:
        """Return the run that the agent was loaded from."""
        return [self.agent.origin] if self.agent.origin else []

    def _play(self, world: World, seeds: Sequence[int], n_blocks: int) -> list[Played]:
        kind = MmWaveDiscreteVectorEnv if self.agent.discrete else MmWaveVectorEnv
        envs = kind(len(seeds), **world.env_options())
        observations, info = envs.reset(seed=list(seeds))
        delivered, start = np.zeros_like(info["throughput"]), perf_counter()
        for _ in range(n_blocks):
            observations, *_, info = envs.step(self.agent.act(observations))
            delivered += info["throughput"]
        seconds = (perf_counter() - start) / len(seeds)
        counts = envs.drop_counts()
        return [outcome(each, seconds, n_blocks, counts, i) for i, each in enumerate(delivered)]
