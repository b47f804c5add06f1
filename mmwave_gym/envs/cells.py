"""A batch of cells: the arrays behind an env, and the calls that move them."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym import checks, seeds
from mmwave_gym.compiled.jit import Ints, bind, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.config import Config
from mmwave_gym.envs.actions import Actions
from mmwave_gym.envs.options import make_source
from mmwave_gym.envs.step import Settings, State, step_cells
from mmwave_gym.scheduling.block import MegaBlock
from mmwave_gym.scheduling.episode import read_block
from mmwave_gym.scheduling.workspace import Plan, Streams, Trial

if TYPE_CHECKING:
    from mmwave_gym.radio.channel_set import ChannelSet

# All else follows from the drop's seed and these.
_HISTORY = ("index", "average_rate", "delivered", "throughput", "reward", "gm")
_HEAD_START = 8  # cells


def check_seed(seed: Any) -> int | None:
    """Return a seed for `reset` as an int, or None."""
    return None if seed is None else checks.integer("seed", seed, 0, seeds.LARGEST)


def drop_seed(seed: int | None, generator: np.random.Generator) -> int:
    """Return the seed of the next drop: the one asked for, or a random training drop's."""
    if seed is not None:
        return seed
    return int(generator.integers(seeds.TRAINING.start, seeds.TRAINING.stop))


class Cells:
    """Independent cells that share a Config."""

    def __init__(
        self,
        config: Config,
        channels: "ChannelSet | None",
        n_cells: int,
        discrete: bool,
        n_threads: int = 1,
    ) -> None:
        self._arguments = (config, channels, n_cells, discrete, n_threads)
        self.config, self.everyone = config, np.arange(n_cells)
        self.seeds = np.zeros(n_cells, np.uint64)
        self.started = np.zeros(n_cells, bool)
        self.state = State.allocate(config, n_cells)
        self.source = make_source(config, channels, n_cells)
        self.actions = Actions.allocate(config, n_cells, discrete)
        self.observations = self.state.observation.reshape(n_cells, -1)
        n_streams = min(config.n_rf_chains, config.n_slots)
        self.plans = Plan.allocate(config.n_rbls, n_streams, n_cells)
        trials = Trial.allocate(config.n_rbls, config.n_links, config.n_slots, n_cells)
        shared: tuple[Any, ...] = (
            Settings.of(config),
            self.source.fading,
            self.source.drops,
            self.state,
        )
        shared = (*shared, self.actions, trials, self.plans)
        channel = (n_groups(config.n_rbls), config.n_links, config.n_slots, 2, LANES)
        self._per_thread: list[tuple[Any, ...]] = [
            (*shared, Streams.allocate(n_streams, config.n_links), zeros(*channel))
            for _ in range(n_threads)
        ]
        self._step = bind(step_cells, self.everyone, True, *self._per_thread[0])
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def reset(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        """Start the drops of `seeds` in `cells`."""
        self.seeds[cells] = seeds
        for name in _HISTORY:
            getattr(self.state, name)[cells] = 0
        self.state.average_rate[cells] = self.config.initial_rate_mbps
        self._draw(cells)

    def step(self, cells: Ints) -> None:
        """Play the accepted actions in `cells`."""
        self._spread(self._step_part, cells)

    def mega_block(self, cell: int) -> MegaBlock:
        """Return a cell's present mega block, whole."""
        state = self.state
        history = int(state.index[cell]), state.average_rate[cell], state.delivered[cell]
        return read_block(self.config, self.source, cell, *history)

    def close(self) -> None:
        """End the threads."""
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def _draw(self, cells: Ints) -> None:
        self.started[cells] = False  # A draw that fails leaves half a drop behind.
        self._spread(self._draw_part, cells)
        self.started[cells] = True

    def _draw_part(self, cells: Ints, thread: int) -> None:
        self.source.draw(cells, self.seeds[cells])
        self._step(cells, False, *self._per_thread[thread])

    def _step_part(self, cells: Ints, thread: int) -> None:
        self._step(cells, True, *self._per_thread[thread])

    def _spread(self, work: Callable[[Ints, int], None], cells: Ints) -> None:
        n_threads = len(self._per_thread)
        if n_threads == 1:
            work(cells, 0)
            return
        # Threads do not survive a fork, so each process has a pool of its own.
        if (process := os.getpid()) not in self._pools:
            self._pools = {process: ThreadPoolExecutor(n_threads - 1)}
        # The others take a few cells' time to wake. With a head start, this one never has to sleep.
        size = (len(cells) - min(_HEAD_START, len(cells) // 8)) // n_threads
        others = [
            self._pools[process].submit(work, cells[(thread - 1) * size : thread * size], thread)
            for thread in range(1, n_threads)
        ]
        try:
            work(cells[(n_threads - 1) * size :], 0)
        finally:
            for other in others:
                other.result()

    def __reduce__(self) -> tuple[Any, ...]:
        history = {name: getattr(self.state, name) for name in _HISTORY}
        return Cells, self._arguments, (self.seeds, self.started, history, self.plans)

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        self.seeds[:], started, history, plans = saved
        for name, values in history.items():
            getattr(self.state, name)[:] = values
        for ours, theirs in zip(self.plans, plans, strict=True):
            ours[:] = theirs
        self._draw(np.flatnonzero(started))
