"""`View`: what the BS knows, as arrays over the cells."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.cell import queues as queued
from mmwave_gym.cell.state import State
from mmwave_gym.cell.step import show_block
from mmwave_gym.compiled.jit import Floats, kernel, zeros
from mmwave_gym.compiled.lanes import LANES
from mmwave_gym.config import Config
from mmwave_gym.envs.cells import AgentCells
from mmwave_gym.envs.reward import gm_reward

Array = NDArray[Any]


def _part(read: Callable[[Any], Any]) -> "cached_property[Array]":
    """Make an attribute that is copied out of the cells when it is first read."""

    @wraps(read)
    def fresh(view: "View") -> Array:
        if view._moment != view._cells.moment:
            raise RuntimeError(
                f"view.{read.__name__} is read too late: the env has moved on. Read it before the "
                "next step or reset, or call view() again."
            )
        array = read(view)
        return array if read.__name__ in ("channel", "report") else np.array(array)

    return cached_property(fresh)


class View:
    """What the BS knows of the mega block that the next action is for, and of the last step.

    Every array has the cells on its first axis, which the shapes below leave out. Empty slots hold
    zeros. An array is a copy that is made when it is first read, which must be before the env moves
    on. Rates are in Mbit/s, and whatever is about the last step is zero after a reset.

    With several sites, each is a cell on that axis, and an env's sites come together.
    """

    def __init__(self, cells: AgentCells) -> None:
        self._cells, self._state, self._moment = cells, cells.state, cells.moment

    @property
    def config(self) -> Config:
        """The cell's configuration."""
        return self._cells.config

    @_part
    def channel(self) -> Any:
        """complex64 [RBLs, links, slots]: the belief, weakened by the margins. |h|² is an SNR."""
        return self._channels(margins=True)

    @_part
    def report(self) -> Any:
        """complex64 [RBLs, links, slots]: the reports as they came."""
        return self._channels(margins=False)

    @_part
    def report_age(self) -> Any:
        """[slots]: mega blocks since each beam's report was taken."""
        if (reports := self._state.reports) is None or not reports.delay:
            return np.zeros(self._state.drops.beams.shape, np.int64)
        return (self._state.history.index[:, None] - reports.held) * self._in_use()

    @_part
    def error(self) -> Any:
        """[links, slots]: the variance by which the belief may be off, if that is estimated."""
        if (predictor := self._state.predictor) is not None and predictor.n_rbls:
            return predictor.error
        return np.zeros(self._cells.rows.leakage.shape)

    @_part
    def mean_gain(self) -> Any:
        """[links, slots]: the long-term SNR from each beam at each link."""
        drops = self._state.drops
        gain = np.take_along_axis(drops.codebook_gain, drops.beams[:, None], axis=2)
        return gain * self._in_use()[:, None]

    @_part
    def beam_gram(self) -> Any:
        """Complex [slots, slots]: the inner products of the analog beams."""
        in_use = self._in_use()
        return np.where(in_use[:, None] & in_use[:, :, None], self._state.drops.gram, 0)

    @_part
    def in_use(self) -> Any:
        """bool [slots]: whether the slot holds a beam."""
        return self._in_use()

    @_part
    def beam_of(self) -> Any:
        """[links]: the slot of each link's own beam."""
        return self._state.drops.beam_of

    @_part
    def ue_of(self) -> Any:
        """[links]: each link's UE."""
        return self._state.drops.ue_of

    @_part
    def index(self) -> Any:
        """One number: the mega blocks that have been played in the drop."""
        return self._state.history.index

    @_part
    def average_rate(self) -> Any:
        """[UEs]: the moving average R of each one's throughput."""
        return self._state.history.average_rate

    @_part
    def delivered(self) -> Any:
        """[UEs]: throughput summed over the drop so far."""
        return self._state.history.delivered

    @_part
    def weight(self) -> Any:
        """[UEs]: what one Mbit/s to each is worth, by the cell's priority."""
        return self._state.weight[:, :: self.config.beam_pairs]

    @_part
    def coefficient(self) -> Any:
        """[slots]: each beam's coefficient, by which the heuristic ranks it."""
        return self._state.rankings.beam_total

    @_part
    def link_coefficient(self) -> Any:
        """[RBLs, links]: each link's coefficient, by which the heuristic selects it."""
        by_lane = self._state.rankings.coefficient.swapaxes(2, 3)
        return by_lane.reshape(len(by_lane), -1, self.config.n_links)[:, : self.config.n_rbls]

    @_part
    def margin_db(self) -> Any:
        """[UEs]: by how much `channel` is weaker than `report`."""
        return self._feedback("margin_db", float)

    @_part
    def backlog_mbit(self) -> Any:
        """[UEs]: the data in each queue, which is infinite with full buffers."""
        return self._state.backlog if self.config.has_traffic else self._by_ue(np.inf)

    @_part
    def oldest_mbit(self) -> Any:
        """[UEs]: what is left of the oldest packet, or 0 if there is none."""
        if (queues := self._state.queues) is None or not self.config.has_traffic:
            return self._by_ue(0.0)
        return queues.oldest(slice(None))

    @_part
    def waited(self) -> Any:
        """[UEs]: mega blocks in which the oldest packet could be sent, this one included."""
        if (queues := self._state.queues) is None or not self.config.has_traffic:
            return self._by_ue(0)
        return queues.counts[..., queued.WAITED]

    @_part
    def due(self) -> Any:
        """[UEs]: the drop's packets whose last mega block has been played."""
        return self._feedback("due", int)

    @_part
    def on_time(self) -> Any:
        """[UEs]: those of them that were completed."""
        return self._feedback("on_time", int)

    @_part
    def observation(self) -> Any:
        """float32 [size]: the default observation."""
        return self._cells.observations

    @_part
    def chosen(self) -> Any:
        """bool [slots]: the beams of the last step."""
        return self._state.history.chosen

    @_part
    def chosen_before(self) -> Any:
        """bool [slots]: the beams of the step before that."""
        return self._state.history.chosen_before

    @_part
    def throughput(self) -> Any:
        """[UEs]: what each received in the last step."""
        return self._state.history.throughput

    @_part
    def streams(self) -> Any:
        """[UEs]: the streams that were sent to each in the last step."""
        return self._count(self._state.plans.rate > 0)

    @_part
    def failures(self) -> Any:
        """[UEs]: those of them that failed."""
        return self._count(self._state.plans.failed)

    @_part
    def radiated(self) -> Any:
        """One number: the share of the transmit power that the last step used, over all RBLs."""
        used = np.arange(self.config.n_streams) < self._state.n_chosen[:, None]
        return (self._state.plans.power.mean(axis=1) * used).sum(axis=1)

    @_part
    def completed(self) -> Any:
        """[UEs]: the packets that were completed in the last step."""
        return self._feedback("completed", int)

    @_part
    def reward(self) -> Any:
        """One number: the last step's reward, of the kind that the `Config` names."""
        return self._cells.rewards.value

    @_part
    def gm_reward(self) -> Any:
        """One number: the last step's reward under the training objective "gm"."""
        history = self._state.history
        before = history.delivered - history.throughput
        return gm_reward(self.config, history.throughput, before, history.index - 1)

    @_part
    def site(self) -> Any:
        """One number: which site of its network the cell is."""
        return np.arange(self._cells.n_cells) % self.config.n_sites

    @_part
    def network_gain(self) -> Any:
        """[sites, links, sites, slots]: the long-term SNR at every link from every beam."""
        return self._of_network("network_gain")

    @_part
    def network_beam_of(self) -> Any:
        """[sites, links]: `beam_of` of every site."""
        return self._of_network("network_beam_of")

    @_part
    def network_chosen(self) -> Any:
        """bool [sites, slots]: every site's beams of the last step."""
        return self._of_network("network_chosen")

    def __getattr__(self, name: str) -> Any:
        known = [each for each in dir(View) if not each.startswith("_")]
        raise AttributeError(f"The view has no {name!r}.{checks.suggestion(name, known)}")

    def _of_network(self, name: str) -> Array:
        return self._cells.network_knowledge()[name].repeat(self.config.n_sites, axis=0)

    def _in_use(self) -> Array:
        return np.arange(self.config.n_slots) < self._state.drops.n_beams

    def _by_ue(self, value: float) -> Array:
        return np.full(self._state.history.delivered.shape, value)

    def _feedback(self, name: str, kind: type) -> Array:
        return self._cells.feedback.get(name, self._by_ue(kind()))

    def _count(self, marked: Array) -> Array:
        """Count the last plan's streams that are `marked` [cells, RBLs, streams] for each UE."""
        plans, counts = self._state.plans, self._by_ue(0)
        used = np.arange(marked.shape[2]) < self._state.history.chosen.sum(axis=1)[:, None, None]
        cells = (marked := marked & used).nonzero()[0]
        np.add.at(counts, (cells, plans.links[marked] // self.config.beam_pairs), 1)
        return counts

    def _channels(self, margins: bool) -> Array:
        config, belief = self.config, self._cells.scratch.channel
        shape = self._cells.n_cells, config.n_rbls, config.n_links, config.n_slots
        channels = zeros(*shape, dtype=np.complex64)
        report = belief if margins or config.knows_truth else zeros(*belief.shape)
        self._cells.call(
            show_channels, report, belief, channels.view(np.float32).reshape(*shape[:2], -1, 2)
        )
        return channels


@kernel
def show_channels(state: State, report: Floats, belief: Floats, channels: Array) -> None:
    """Write what `show_block` leaves in `report` into channels [cells, RBLs, entries, 2]."""
    n_links, n_slots = report.shape[1:3]
    for cell in range(len(channels)):
        show_block(state, cell, state.history.index[cell], report, belief)
        n_beams = np.uintp(state.drops.n_beams[cell, 0])
        for rbl in range(channels.shape[1]):
            entries, group, place = channels[cell, rbl], report[rbl // LANES], np.uintp(rbl % LANES)
            # Unsigned indices spare the test for negative ones, which would cost most of the time.
            for link in range(np.uintp(n_links)):
                for slot in range(n_beams):
                    entry = np.uintp(link * np.uintp(n_slots) + slot)
                    entries[entry, 0] = group[link, slot, 0, place]
                    entries[entry, 1] = group[link, slot, 1, place]
