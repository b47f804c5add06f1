"""The ways to play drops: a scheduler in a cell, one of our agents in the env, or the bound."""

import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numpy as np

import baselines
from mmwave_gym.cell.cells import Cell
from mmwave_gym.cell.fairness import geometric_mean
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, row
from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS
from mmwave_gym.envs.cells import AgentCells
from mmwave_gym.envs.vector import MmWaveDiscreteVectorEnv, MmWaveVectorEnv
from mmwave_gym.radio.sites import site_seeds
from mmwave_gym.scheduling.block import MegaBlock
from mmwave_gym.user_code.identity import identity
from mmwave_lab.playing.method import named_method
from mmwave_lab.playing.metrics import Meter
from mmwave_lab.playing.world import World


class Played(NamedTuple):
    """The outcome of one drop."""

    gm: float  # Mbit/s
    throughput: Floats  # [UEs]: means over the drop; NaN for the bound
    ms_per_block: float
    counts: Mapping[str, Ints]  # each [UEs], as `Cells.counts` names them
    own_precoder: bool = False
    method: Mapping[str, Any] = {}  # the fields that the policy brought
    beams_only: bool = False
    drops_at_once: int = 1  # which shared the time
    metrics: Mapping[str, float] = {}
    steps: Mapping[str, list[Floats]] = {}  # of the metrics, in a replay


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

    def finish(self, world: World, played: dict[int, Played], keep_notes: bool) -> None:
        """Do what is left to do in the caller, given the outcome of each seed."""
        return

    def agents(self, world: World) -> list[Any]:
        """Return the trained agents behind it."""
        return []

    def identity(self, world: World) -> str | None:
        """Return what tells it from any other policy, if that can be told."""
        return identity(self).text


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global random numbers of Python, NumPy and torch, and afterwards put them back."""
    with ExitStack() as after:
        after.callback(random.setstate, random.getstate())
        after.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            after.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield


def outcome(
    delivered: Floats, seconds: float, n_blocks: int, counts: Mapping[str, Ints], cell: int = 0
) -> Played:
    """Sum up a drop from the UEs' summed throughputs, and its place in counts [cells, UEs]."""
    own, delivered = {name: each[cell] for name, each in counts.items()}, delivered.ravel()
    gm = geometric_mean(delivered, n_blocks)
    return Played(gm, delivered / n_blocks, 1000 * seconds / n_blocks, own)


def seeds_of_sites(seed: int, n_sites: int) -> list[int]:
    """Return a seed for each site's copy of a policy. The first is the drop's."""
    return [seed, *(site_seeds(np.array([seed], np.uint64), n_sites)[1:] % 2**31).tolist()]


def site_by_site(schedulers: Sequence[Any]) -> Callable[[list[MegaBlock]], list[Any]]:
    """Return the function by which each site's scheduler answers its own block."""
    return lambda blocks: [x.schedule(block) for x, block in zip(schedulers, blocks, strict=True)]


class _ViewedCell(AgentCells):
    """A scheduler's cell that also keeps what an agent would see, for the metrics' view."""

    def start(self, seed: int) -> None:
        self.reset(self.everyone, np.array([seed], np.uint64))

    def blocks(self) -> list[MegaBlock]:
        return self.mega_blocks(0)

    play_sites = AgentCells.play


def cell_for(world: World, isolated: bool = False) -> Any:
    """Return a `Cell` for a scheduler to play, or with metrics one that does the same."""
    if not world.metrics:
        return Cell(world.config, world.channels, isolated, world.own)
    cell = _ViewedCell(world.config, world.channels, 1, BEAMS, False, 1, world.own)
    cell.isolate(isolated)
    return cell


def play_cell(
    world: World,
    decide: Callable[[list[MegaBlock]], Any],
    take: Callable[[Any], None],
    cell: Cell,
    n_blocks: int,
) -> Played:
    """Play the drop that a cell has begun, and time the decisions for all its sites."""
    seconds, own_precoder, meter = 0.0, False, Meter(world)
    world.show(cell)
    for _ in range(n_blocks):
        blocks = cell.blocks()
        start = perf_counter()
        answers = decide(blocks)
        seconds += perf_counter() - start
        take(answers)
        meter.read(cell)
        world.show(cell)
        own_precoder |= any(getattr(each, "precoding", None) is not None for each in answers)
    played = outcome(cell.history.delivered, seconds, n_blocks, cell.counts())
    return played._replace(own_precoder=own_precoder, **meter.found())


def _drops(world: World, seeds: Sequence[int], isolated: bool = False) -> Iterator[Cell]:
    """Yield one cell at the start of each drop in turn."""
    cell = cell_for(world, isolated)
    for seed in seeds:
        cell.start(seed)
        yield cell


@dataclass(frozen=True)
class BaselinePlayer(Player):
    """One of `baselines.NAMES`."""

    name: str
    solver: str = "search"
    method: dict[str, Any] = field(default_factory=dict, hash=False)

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
        world = world.under(self.method)
        baseline = baselines.make(self.name, world.config, solver=self.solver)
        if not (baseline.beams_only or baseline.reads_truth):
            for name in self.method.keys() & {"user_selection", "power"}:
                raise InputError(f"{self.name} has inner layers of its own, so it takes no {name}.")
        for name in self.method.keys() & baseline.cell_method.keys():
            raise InputError(f"{self.name} brings its own {name}, so it takes no other.")
        for cell in _drops(world, seeds if baseline.has_size_limit else seeds[:1]):
            for drop in (row(cell.source.drops, site) for site in range(cell.n_cells)):
                baseline.check_size(drop.beam_of, int(drop.n_beams[0]), world.config.n_rbls)
        self._warm_up(world.config)

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops."""
        world = world.under(self.method)
        self._warm_up(world.config)
        return self._play(world, seeds)

    def _warm_up(self, config: Config) -> None:
        _warm_up(self, config.has_traffic, config.is_ideal, min(config.n_sites, 2))

    def _play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        make, n_sites = partial(baselines.make, self.name, solver=self.solver), world.config.n_sites
        copies, outcomes = [make(world.config) for _ in range(n_sites)], []
        baseline = copies[0]
        if baseline.reads_truth:
            world = world._replace(config=world.config.with_exact_knowledge())
        world = world.under(baseline.cell_method)
        if baseline.answers != "allocation":  # Nothing is sent, so there is nothing to measure.
            world = world._replace(metrics={})
        for cell in _drops(world, seeds, baseline.hears_nobody):
            if baseline.answers == "gm":
                start, unknown = perf_counter(), np.full(world.config.n_ues, np.nan)
                gm = baseline.gm_limit(cell)
                milliseconds = 1000 * (perf_counter() - start) / world.config.n_blocks
                outcomes.append(Played(gm, unknown, milliseconds, {}))
            else:
                for each, seed in zip(
                    copies, seeds_of_sites(int(cell.seeds[0]), n_sites), strict=True
                ):
                    each.reset(seed)
                decide: Any = getattr(baseline, "schedule_sites", site_by_site(copies))
                take: Any = cell.play_sites
                if baseline.answers == "throughput":  # Only our own relaxations report their rates.
                    decide, take = lambda blocks: baseline.throughput(blocks[0]), cell.credit
                outcomes.append(play_cell(world, decide, take, cell, world.config.n_blocks))
        traits = {"method": self.method | baseline.method, "beams_only": baseline.beams_only}
        return [each._replace(**traits) for each in outcomes]


@cache
def _warm_up(player: BaselinePlayer, has_traffic: bool, is_ideal: bool, n_sites: int) -> None:
    """Load a baseline's kernels once in each process, so that no timed call has to."""
    small = Config(
        n_ues=3, n_rf_chains=2, n_blocks=3, priority="whole-drop", margin_db=float(not is_ideal)
    ).replace(n_sites=n_sites)
    player._play(World(small.replace(traffic="xr") if has_traffic else small), [0])


@dataclass(frozen=True, eq=False)
class AgentPlayer(Player):
    """One of our agents. It has no memory, and no rounding that varies with the batch."""

    agent: Any
    method: dict[str, Any]
    batch = 50
    achievable = True

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Try one mega block."""
        self._play(world._replace(watch=None), seeds[:1], 1)

    def play(self, world: World, seeds: Sequence[int]) -> list[Played]:
        """Play drops, all at once. The time includes the env's."""
        self.check(world, seeds)  # Whatever it loads on its first call is not timed.
        return self._play(world, seeds, world.config.n_blocks)

    def agents(self, world: World) -> list[Any]:
        """Return the agent."""
        return [self.agent]

    def _play(self, world: World, seeds: Sequence[int], n_blocks: int) -> list[Played]:
        kind = MmWaveDiscreteVectorEnv if self.agent.discrete else MmWaveVectorEnv
        envs = kind(len(seeds), **world.under(self.method).env_options())
        observations, info = envs.reset(seed=list(seeds))
        delivered, start = np.zeros_like(info["throughput"]), perf_counter()
        world.show(envs._cells)
        meter = Meter(world)
        for _ in range(n_blocks):
            observations, *_, info = envs.step(self.agent.act(observations))
            world.show(envs._cells)
            meter.read(envs._cells)
            delivered += info["throughput"]
        seconds = (perf_counter() - start - meter.seconds) / len(seeds)
        counts = envs.drop_counts()
        played = [outcome(each, seconds, n_blocks, counts, i) for i, each in enumerate(delivered)]
        traits: dict[str, Any] = {"method": named_method(self.method), "drops_at_once": len(seeds)}
        traits["beams_only"] = envs.controls == BEAMS
        return [each._replace(**meter.found(i), **traits) for i, each in enumerate(played)]


class EnvHeuristic(AgentPlayer):
    """The heuristic as the env plays it by itself, which needs no kernel of a scheduler."""

    def __init__(self) -> None:
        # With no control of the beams, the env takes the heuristic's. A 0 leaves a weight as it is.
        super().__init__(None, {"controls": ("weights",)})

    def _play(self, world: World, seeds: Sequence[int], n_blocks: int) -> list[Played]:
        n_sites = world.config.n_sites
        zeros = np.zeros((len(seeds), *[n_sites] * (n_sites > 1), world.config.n_ues))
        idle = SimpleNamespace(discrete=False, act=lambda _: zeros)
        played = AgentPlayer(idle, self.method)._play(world, seeds, n_blocks)
        return [each._replace(method={}, beams_only=True) for each in played]
