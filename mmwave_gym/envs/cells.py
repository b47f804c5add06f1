"""The cells behind an env, with their agents' actions, rewards and observations."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym import checks, seeds
from mmwave_gym.cell.cells import BUILT_IN, Cells
from mmwave_gym.cell.state import Scratch
from mmwave_gym.compiled.jit import Ints, bind
from mmwave_gym.config import Config
from mmwave_gym.controls import ActionLayout
from mmwave_gym.envs.actions import Actions
from mmwave_gym.envs.observations.slots import SlotRows
from mmwave_gym.envs.reward import Rewards
from mmwave_gym.envs.step import give_reward, take_turns
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.radio.sites import check_room
from mmwave_gym.scheduling.rules import GIVEN
from mmwave_gym.world.own_world import OwnWorld

_NOBODY = np.zeros(0, np.int64)
_HEAD_START = 8  # cells


def check_seed(seed: Any) -> int | None:
    """Return a seed for `reset` as an int, or None."""
    return None if seed is None else checks.integer("seed", seed, 0, None)


def drop_seed(seed: int | None, generator: np.random.Generator) -> int:
    """Return the seed of the next drop: the one asked for, or a random training drop's.

    `generator` has just been given `seed`, so it also hashes one that is too large to name a drop.
    """
    if seed is not None and seed <= seeds.LARGEST:
        return seed
    return int(generator.integers(seeds.TRAINING.start, seeds.TRAINING.stop))


class AgentCells(Cells):
    """Cells as agents drive them: `reset`, and then `actions.accept` and `step` by turns.

    Attributes:
        moment: Counts the changes to any cell, so that a view can tell when it is out of date.
    """

    def __init__(
        self,
        config: Config,
        channels: ChannelSet | None,
        n_envs: int,
        controls: tuple[str, ...],
        discrete: bool,
        n_threads: int = 1,
        world: OwnWorld = BUILT_IN,
    ) -> None:
        check_room(config, n_envs)
        self.layout, n_cells = ActionLayout(controls, config), n_envs * config.n_sites
        self.actions = Actions.allocate(config, n_cells, self.layout, discrete)
        super().__init__(config, channels, n_envs, world)
        self._arguments = (config, channels, n_envs, controls, discrete, n_threads, world)
        rules = self.state.rules
        rules = rules._replace(
            greedy=rules.greedy and "users" not in controls,
            power=GIVEN if "power" in controls else rules.power,
            backs_off="backoff" in controls,
        )
        self.state = self.state._replace(rules=rules)
        self.rewards = Rewards.allocate(config, n_cells)
        self.rows = SlotRows.allocate(config, n_cells)
        self.observations, self.moment = self.rows.flat, 0
        self._per_thread = [
            (self.state, self.actions, self.rewards, self.rows, Scratch.allocate(config))
            for _ in range(n_threads)
        ]
        self.scratch = self._per_thread[0][-1]
        self._take_turns = bind(take_turns, _NOBODY, _NOBODY, *self._per_thread[0])
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def step(self, envs: Ints) -> None:
        """Play the accepted actions in some envs."""
        if len(self._per_thread) == 1:  # The single env feels every call on the way.
            self.moment += 1
            self._take_turns(envs, _NOBODY, *self._per_thread[0])
        else:
            self._spread(self._step_part, envs)

    @cached_property
    def info(self) -> dict[str, NDArray[Any]]:
        """Views [envs, ...] of the arrays in `info`, but for the GM and the score."""
        history = self.history
        arrays = {"throughput": history.throughput} | self.feedback | {"beams": history.chosen}
        return {name: self.by_network(values) for name, values in arrays.items()}

    @cached_property
    def first_info(self) -> list[tuple[str, NDArray[Any]]]:
        """The first env's part of those."""
        return [(name, values[0]) for name, values in self.info.items()]

    def play(self, allocations: Any) -> None:
        """Play a whole allocation at each site of the first env, in place of an action."""
        self.send(0, self.mega_blocks(0), allocations, self.scratch)
        for cell in range(self.config.n_sites):
            self.call(give_reward, cell, self.rewards)
        self._take_turns(_NOBODY, self.everyone[:1], *self._per_thread[0])
        self.moment += 1

    def close(self) -> None:
        """End the threads."""
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def _change_state(self, **parts: Any) -> None:
        super()._change_state(**parts)
        self._per_thread = [(self.state, *each[1:]) for each in self._per_thread]

    def _lasting(self) -> list[NDArray[Any]]:
        return [*super()._lasting(), self.rewards.value]

    def _draw(self, envs: Ints) -> None:
        # In order of seed, envs that share a drop go to one thread, which draws it once.
        envs = envs[self.seeds[envs].argsort()]
        self._spread(self._draw_part, envs, alone=len(set(self.seeds[envs].tolist())) < 2)

    def _draw_part(self, envs: Ints, thread: int) -> None:
        super()._draw(envs)
        self._take_turns(_NOBODY, envs, *self._per_thread[thread])

    def _step_part(self, envs: Ints, thread: int) -> None:
        self._take_turns(envs, _NOBODY, *self._per_thread[thread])

    def _spread(self, work: Callable[[Ints, int], None], envs: Ints, alone: bool = False) -> None:
        n_threads = len(self._per_thread)
        self.moment += 1
        if n_threads == 1 or alone:
            work(envs, 0)
            return
        # Threads do not survive a fork, so each process has a pool of its own.
        if (process := os.getpid()) not in self._pools:
            self._pools = {process: ThreadPoolExecutor(n_threads - 1)}
        # The others take a few cells' time to wake. With a head start, this one never has to sleep.
        size = (len(envs) - min(_HEAD_START, len(envs) // 8)) // n_threads
        others = [
            self._pools[process].submit(work, envs[(thread - 1) * size : thread * size], thread)
            for thread in range(1, n_threads)
        ]
        try:
            work(envs[(n_threads - 1) * size :], 0)
        finally:
            for other in others:
                other.result()
