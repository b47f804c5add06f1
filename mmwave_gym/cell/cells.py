"""Cells from Python: start a drop, read a mega block, and play an allocation."""

import reprlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell import queues as queued
from mmwave_gym.cell import step
from mmwave_gym.cell.losses import add_blockage
from mmwave_gym.cell.margins import Margins
from mmwave_gym.cell.queues import Queues
from mmwave_gym.cell.reports import Reports
from mmwave_gym.cell.state import Scratch, State
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, bind, row, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.config import Config
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.radio.blockage import Blockage
from mmwave_gym.radio.clustered import ClusteredSource
from mmwave_gym.radio.sites import check_room, site_seeds
from mmwave_gym.radio.source import ChannelSource
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed, trusted_block, unpack
from mmwave_gym.scheduling.transmission import check_allocation
from mmwave_gym.world.own_world import Drawn, OwnWorld

BUILT_IN = OwnWorld()


class Cells:
    """Independent cells, or networks of them, that share a Config.

    `reset` and `send` take a network's number, and a lone cell is a network of one site. The state
    has a row for each site of each network, which is what `cell` means everywhere.

    Attributes:
        everyone: The networks' numbers.
        site_axis: The shape that the sites add to an env's arrays, which is none for one site.
        loss_db: [cells, links, blocks], by blockers and attenuation. With neither, it is empty.
    """

    def __init__(
        self,
        config: Config,
        channels: ChannelSet | None,
        n_networks: int,
        world: OwnWorld = BUILT_IN,
    ) -> None:
        check_room(config, n_networks)
        world.check(config)
        self.world, self._channels = world, channels
        self._arguments: tuple[Any, ...] = (config, channels, n_networks, world)
        self.config, self.everyone = config, np.arange(n_networks)
        self.n_cells = n_cells = n_networks * config.n_sites
        self.site_axis = (config.n_sites,) * (config.n_sites > 1)
        self.seeds = np.zeros(n_networks, np.uint64)
        self.started = np.zeros(n_networks, bool)
        self.source: ChannelSource = (
            ClusteredSource(config, n_cells)
            if channels is None
            else channels.source(config, n_cells)
        )
        self.state = State.allocate(config, self.source, n_cells, world)
        self.loss_db = zeros(*self.state.amplitude.shape)
        # The attenuation of each cell that still lacks its losses.
        self._fresh: dict[int, Floats | None] = {}
        self.history, self.plans = self.state.history, self.state.plans
        self._bound: dict[Callable[..., Any], Callable[..., Any]] = {}

    def draw_world(self, seeds: Sequence[int]) -> list[Drawn]:
        """Ask the user's world for each site of some drops. That may fail, and changes nothing."""
        sites = range(self.config.n_sites if self.world else 0)
        return [self.world.draw(self.config, self._channels, x, n) for x in seeds for n in sites]

    def reset(
        self, networks: Ints, seeds: NDArray[np.uint64], drawn: list[Drawn] | None = None
    ) -> None:
        """Start the drops of `seeds` in `networks`, with their `draw_world` if that is at hand."""
        drawn = self.draw_world(seeds.tolist()) if drawn is None else drawn
        if self.world.arrivals:
            self._make_room(
                2 + max(int(x.arrivals.number.max(initial=0)) for x in drawn if x.arrivals)
            )
        self.seeds[networks], cells = seeds, self.cells_of(networks)
        for array in self._lasting():
            array[cells] = 0
        self.history.average_rate[cells] = self.config.initial_rate_mbps
        self._fresh = dict.fromkeys(cells.tolist() if self.loss_db.size else ())
        for cell, (arrivals, loss_db) in zip(cells.tolist(), drawn, strict=False):
            if arrivals is not None and self.state.queues is not None:
                self.state.queues.give(cell, arrivals)
            self._fresh[cell] = loss_db
        if (parts := self._parts()) is not None:
            all_seeds = site_seeds(self.seeds, self.config.n_sites)
            step.begin_drops(cells, all_seeds, *parts, self.state.backlog)
        self.started[networks] = False  # A draw that fails leaves half a drop behind.
        self._draw(networks)
        self.started[networks] = True

    def isolate(self, isolated: bool) -> None:
        """Say whether no site is heard by another's UEs."""
        if (network := self.state.network) is not None:
            self._change_state(network=network._replace(isolated=isolated))

    def cells_of(self, networks: Ints) -> Ints:
        """Return the cells of some networks, in order."""
        n_sites = self.config.n_sites
        return (n_sites * networks[:, None] + np.arange(n_sites)).ravel()

    def by_network(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return a view of array [cells, ...] as [networks, *site_axis, ...]."""
        return array.reshape(len(self.everyone), *self.site_axis, *array.shape[1:])

    def send(
        self, number: int, blocks: Sequence[MegaBlock], allocations: Any, scratch: Scratch
    ) -> None:
        """Check an allocation for each site of a network, send them, and move on."""
        if not isinstance(allocations, list | tuple) or len(allocations) != len(blocks):
            raise InputError(
                f"With n_sites={len(blocks)}, there must be a list with an Allocation for each "
                f"site, not {reprlib.repr(allocations)}."
            )
        checked = [check_allocation(*x, self.config) for x in zip(blocks, allocations, strict=True)]
        for site, (block, (plan, own)) in enumerate(zip(blocks, checked, strict=True)):
            cell = number * len(blocks) + site
            self.call(step.play_allocation, cell, packed(block), plan, own, scratch)

    def mega_blocks(self, number: int) -> list[MegaBlock]:
        """Return the present mega block of each site of a network."""
        n_sites = self.config.n_sites
        return [self.mega_block(number * n_sites + site) for site in range(n_sites)]

    def network_knowledge(self) -> dict[str, NDArray[Any]]:
        """Return what all sites know, as arrays [networks, sites, ...]. Some are views.

        `MegaBlock` describes the parts.
        """
        drops, n_slots = self.source.drops, self.config.n_slots
        if self.source.crossings is None:
            gain = np.take_along_axis(drops.codebook_gain, drops.beams[:, None], axis=2)
            gain = (gain * (np.arange(n_slots) < drops.n_beams)[:, None])[:, :, None]
        else:
            gain = self.source.crossings.gain
        parts = {"gain": gain, "chosen": self.history.chosen, "beam_of": drops.beam_of}
        shape = len(self.everyone), self.config.n_sites
        return {f"network_{key}": x.reshape(*shape, *x.shape[1:]) for key, x in parts.items()}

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
        if (outlook := self.state.outlook) is not None and outlook.is_on:
            given["terms"] = outlook.terms[cell].copy()
        if self.state.network is not None and not self.state.network.isolated:
            number, given["site"] = divmod(cell, config.n_sites)
            given |= {key: each[number].copy() for key, each in self.network_knowledge().items()}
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
        """Return those sums [networks, UEs of all sites] over the drop so far that apply here.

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
        return {name: each.reshape(len(self.everyone), -1) for name, each in found.items()}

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

    def _draw(self, networks: Ints) -> None:
        seeds = site_seeds(self.seeds[networks], self.config.n_sites)
        self.source.draw(cells := self.cells_of(networks), seeds)
        if self._fresh and self.loss_db.size:  # A copy has its losses already.
            drops, config = self.source.drops, self.config
            for cell in cells.tolist():
                if (given := self._fresh[cell]) is not None:
                    own = given[:, drops.ue_of[cell], drops.pairs[cell, :, 1] % given.shape[2]]
                    self.loss_db[cell] = np.vstack([own, own[-1]]).T
            add_blockage(
                Blockage.of(config), cells, seeds, drops, self.loss_db, self.state.amplitude
            )

    def _make_room(self, n_packets: int) -> None:
        if (queues := self.state.queues) is not None and n_packets > queues.left.shape[2]:
            self._change_state(queues=queues.with_ring(n_packets + n_packets // 4))

    def _change_state(self, **parts: Any) -> None:
        self.state = self.state._replace(**parts)

    def _lasting(self) -> list[NDArray[Any]]:
        """Return what decisions or a user's code gave. All else follows from the drop's seed."""
        others = [array for part in self._parts() or () for array in part.lasting()]
        others += self.state.predictor.lasting() if self.state.predictor else []
        others += [self.state.outlook.offset] if self.state.outlook else []
        others += [self.loss_db, self.state.amplitude]
        return [*self.history, *self.plans, self.state.n_chosen, self.state.backlog, *others]

    def _saved(self) -> list[NDArray[Any]]:
        memory = self.state.predictor.memory() if self.state.predictor else []
        return [self.seeds, self.started, *self._lasting(), *memory]

    def __reduce__(self) -> tuple[Any, ...]:
        ring = self.state.queues.left.shape[2] if self.state.queues else 0
        return type(self), self._arguments, [ring, *self._saved()]

    def __setstate__(self, saved: list[Any]) -> None:
        ring, *saved = saved
        if self.world.arrivals and self.state.queues is not None:
            self._change_state(queues=self.state.queues.with_ring(ring))
        for ours, theirs in zip(self._saved(), saved, strict=True):
            ours[:] = theirs
        self._draw(np.flatnonzero(self.started))


class Cell(Cells):
    """One cell or network, as a scheduler drives it: `start`, then `block` and `play` by turns.

    With several sites, those are `blocks` and `play_sites`. If `isolated`, no site hears another.
    """

    def __init__(
        self,
        config: Config,
        channels: ChannelSet | None = None,
        isolated: bool = False,
        world: OwnWorld = BUILT_IN,
    ) -> None:
        super().__init__(config, channels, 1, world)
        self._arguments = (config, channels, isolated, world)
        self.isolate(isolated)
        self._shown: list[MegaBlock] | None = None
        self._scratch = Scratch.allocate(config)

    def start(self, seed: int) -> None:
        """Begin the drop of a seed."""
        self._shown = None
        self.reset(self.everyone, np.array([seed], np.uint64))

    def block(self, index: int | None = None) -> MegaBlock:
        """Return the present mega block, or look ahead to another's channel."""
        return self.blocks()[0] if index is None else self.mega_block(0, index)

    def blocks(self) -> list[MegaBlock]:
        """Return each site's present mega block."""
        if self._shown is None:
            self._shown = self.mega_blocks(0)
        return list(self._shown)

    def play(self, allocation: Allocation) -> None:
        """Check an allocation of the present mega block, send it, and move on."""
        self.play_sites([allocation])

    def play_sites(self, allocations: Sequence[Allocation]) -> None:
        """The same, with an allocation for each site."""
        self.send(0, self.blocks(), allocations, self._scratch)
        self._shown = None

    def credit(self, throughput: Floats) -> None:
        """Move on as if the UEs had got `throughput` [UEs], in Mbit/s."""
        self.call(step.credit, 0, np.array(throughput, float).reshape(self.config.n_ues))
        self._shown = None
