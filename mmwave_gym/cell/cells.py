"""Cells from Python: start a drop, read a mega block, and play an allocation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell import queues as queued
from mmwave_gym.cell import step
from mmwave_gym.cell.margins import Margins
from mmwave_gym.cell.queues import Queues
from mmwave_gym.cell.reports import Reports
from mmwave_gym.cell.state import Scratch, State
from mmwave_gym.compiled.jit import Floats, Ints, bind, row, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.config import Config
from mmwave_gym.radio.channel_set import ChannelSet
from mmwave_gym.radio.clustered import ClusteredSource
from mmwave_gym.radio.source import ChannelSource
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed, trusted_block, unpack
from mmwave_gym.scheduling.transmission import check_allocation


class Cells:
    """Independent cells that share a Config, on the built-in model or on a user's channels."""

    def __init__(self, config: Config, channels: ChannelSet | None, n_cells: int) -> None:
        self._arguments: tuple[Any, ...] = (config, channels, n_cells)
        self.config, self.everyone = config, np.arange(n_cells)
        self.seeds = np.zeros(n_cells, np.uint64)
        self.started = np.zeros(n_cells, bool)
        self.source: ChannelSource = (
            ClusteredSource(config, n_cells)
            if channels is None
            else channels.source(config, n_cells)
        )
        self.state = State.allocate(config, self.source, n_cells)
        self.history, self.plans = self.state.history, self.state.plans
        self._bound: dict[Callable[..., Any], Callable[..., Any]] = {}

    def reset(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        """Start the drops of `seeds` in `cells`."""
        self.seeds[cells] = seeds
        for array in self._lasting():
            array[cells] = 0
        self.history.average_rate[cells] = self.config.initial_rate_mbps
        if (parts := self._parts()) is not None:
            step.begin_drops(cells, self.seeds, *parts, self.state.backlog)
        self.started[cells] = False  # A draw that fails leaves half a drop behind.
        self._draw(cells)
        self.started[cells] = True

    def send(self, cell: int, block: MegaBlock, allocation: Allocation, scratch: Scratch) -> None:
        """Check an allocation of a cell's present mega block, send it, and move on."""
        plan, own = check_allocation(block, allocation, self.config)
        self.call(step.play_allocation, cell, packed(block), plan, own, scratch)
        for kept, sent in zip(self.plans, plan, strict=True):
            kept[cell, ..., : len(plan.beams)] = sent

    def mega_block(self, cell: int, index: int | None = None) -> MegaBlock:
        """Return a cell's present mega block, whole. With `index`, it has that block's channel.

        Only a cell with no report delay can look ahead so.
        """
        config, drop, history = self.config, row(self.source.drops, cell), self.history
        index = int(history.index[cell]) if index is None else index
        n_beams = int(drop.n_beams[0])
        channel = zeros(n_groups(config.n_rbls), config.n_links, n_beams, 2, LANES)
        report = channel if config.knows_truth else zeros(*channel.shape)
        self.call(step.show_block, cell, index, report, channel)
        gram, weight = drop.gram[:n_beams, :n_beams].copy(), self.state.weight[cell].copy()
        backlog, given = self.state.backlog[cell].copy(), {}
        if config.priority != "proportional-fair":
            given["weight"] = weight[:: config.beam_pairs]
        if (parts := self._parts()) is not None:
            reports, margins, queues = parts
            if not config.knows_truth:
                given["report"] = unpack(report, config.n_rbls)
                given["report_age"] = history.index[cell] - reports.held[cell, :n_beams]
                given["margin_db"] = margins.margin_db[cell].copy()
            if config.has_traffic:
                given["backlog_mbit"] = backlog
                given["waited"] = queues.counts[cell, :, queued.WAITED].copy()
                given["oldest_mbit"] = queues.oldest(cell)
        if (predictor := self.state.predictor) is not None and predictor.n_rbls:
            given["error"] = predictor.error[cell, :, :n_beams].copy()
        return trusted_block(
            Block(channel, gram, drop.beam_of.copy(), drop.ue_of, weight, backlog),
            n_rbls=config.n_rbls,
            average_rate=history.average_rate[cell],
            index=index,
            delivered=history.delivered[cell],
            mean_gain=drop.codebook_gain[:, drop.beams[:n_beams]],
            given=given,
        )

    @cached_property
    def feedback(self) -> dict[str, NDArray[Any]]:
        """Views [cells, UEs] of what an env's `info` has beyond the ideal cell's."""
        found: dict[str, NDArray[Any]] = {}
        if (parts := self._parts()) is not None:
            _, margins, queues = parts
            found["streams"], found["failures"] = margins.streams, margins.failures
            found["margin_db"] = margins.margin_db
            if self.config.has_traffic:
                found["arrived_mbit"] = queues.amounts[..., queued.LAST_FRESH]
                found["completed"] = queues.counts[..., queued.COMPLETED]
                found["due"] = queues.counts[..., queued.DUE]
                found["on_time"] = queues.counts[..., queued.ON_TIME]
        return found

    def counts(self) -> dict[str, Ints]:
        """Return those sums [cells, UEs] over the drop so far that apply to this cell.

        They are `streams` and `failures`, the packets that are `due` and were `on_time`, and all
        that were `completed`, with the mega blocks that they took as `delay_blocks`.
        """
        found = {}
        if (parts := self._parts()) is not None:
            _, margins, queues = parts
            if not self.config.knows_truth:
                found["streams"], found["failures"] = np.moveaxis(margins.totals, -1, 0).copy()
            if self.config.has_traffic:
                places = [queued.DUE, queued.ON_TIME, queued.FINISHED, queued.DELAY]
                names = "due", "on_time", "completed", "delay_blocks"
                found |= zip(names, np.moveaxis(queues.counts[..., places], -1, 0), strict=True)
        return found

    def _parts(self) -> tuple[Reports, Margins, Queues] | None:
        """Return what the ideal cell lacks."""
        state = self.state
        if state.reports is None or state.margins is None or state.queues is None:
            return None
        return state.reports, state.margins, state.queues

    def call(self, kernel: Callable[..., Any], *arguments: Any) -> None:
        """Run a kernel on the state. Working out its types anew would cost more than it does."""
        if kernel not in self._bound:
            self._bound[kernel] = bind(kernel, self.state, *arguments)
        self._bound[kernel](self.state, *arguments)

    def _draw(self, cells: Ints) -> None:
        self.source.draw(cells, self.seeds[cells])

    def _lasting(self) -> list[NDArray[Any]]:
        """Return what decisions change. All else follows from these and the drop's seed."""
        others = [array for part in self._parts() or () for array in part.lasting()]
        others += self.state.predictor.lasting() if self.state.predictor else []
        return [*self.history, *self.plans, self.state.backlog, *others]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments, [self.seeds, self.started, *self._lasting()]

    def __setstate__(self, saved: list[NDArray[Any]]) -> None:
        for ours, theirs in zip([self.seeds, self.started, *self._lasting()], saved, strict=True):
            ours[:] = theirs
        self._draw(np.flatnonzero(self.started))


class Cell(Cells):
    """One cell, as a scheduler drives it: `start`, and then `block` and `play` by turns."""

    def __init__(self, config: Config, channels: ChannelSet | None = None) -> None:
        super().__init__(config, channels, 1)
        self._arguments = (config, channels)
        self._shown: MegaBlock | None = None
        self._scratch = Scratch.allocate(config)

    def start(self, seed: int) -> None:
        """Begin the drop of a seed."""
        self._shown = None
        self.reset(self.everyone, np.array([seed], np.uint64))

    def block(self, index: int | None = None) -> MegaBlock:
        """Return the present mega block, or look ahead to another's channel."""
        if index is not None:
            return self.mega_block(0, index)
        if self._shown is None:
            self._shown = self.mega_block(0)
        return self._shown

    def play(self, allocation: Allocation) -> None:
        """Check an allocation of the present mega block, send it, and move on."""
        self.send(0, self.block(), allocation, self._scratch)
        self._shown = None

    def credit(self, throughput: Floats) -> None:
        """Move on as if the UEs had got `throughput` [UEs], in Mbit/s."""
        self.call(step.credit, 0, np.array(throughput, float).reshape(self.config.n_ues))
        self._shown = None
