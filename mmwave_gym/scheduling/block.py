"""What a scheduler is given, and what it answers."""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.scheduling.priority import FORECAST, PROPORTIONAL_FAIR, weigh_ues
from mmwave_gym.scheduling.risk import N_TERMS
from mmwave_gym.scheduling.rules import Rules

# Far past any real value, and small enough that no product in a kernel overflows.
_HUGE = 1e30
ENDLESS = np.zeros(0)
"""The `backlog` of a `Block` with full buffers."""


class Block(NamedTuple):
    """A mega block as the kernels see it."""

    channel: Floats  # [RBL groups, links, beams, 2, LANES]; zero past the last RBL
    gram: Complexes  # [beams, beams]
    beam_of: Ints  # [links]
    ue_of: Ints  # [links]
    weight: Floats  # [links]: what one Mbit/s to the link's UE is worth
    backlog: Floats  # [UEs], in Mbit; empty where all data is endless


@dataclass(frozen=True, kw_only=True, eq=False, init=False)
class MegaBlock:
    """What the BS knows of one 5 ms period, and each UE's history. Arrays are read-only copies.

    Args:
        channel: Complex [RBLs, links, preferred beams], the belief: the reports or a prediction
            from them, weakened by the margins or by `expected-rate`. |h|² is the SNR at full
            power.
        beam_of: [links], each link's own beam, as a place on the last axis of `channel`.
        beam_gram: Complex [preferred beams, preferred beams], wᵢᴴ·wⱼ of the analog beams.
        average_rate: [UEs], R in Mbit/s.
        ue_of: [links], each link's UE. None when links are UEs.
        index: The mega block's number in its drop.
        delivered: [UEs], throughput summed over the drop so far. None for zeros.
        mean_gain: [links, preferred beams], the long-term |h|². None for this block's mean.
        report: The reports as they came, shaped like `channel`. None for `channel` itself.
        report_age: [preferred beams], mega blocks since each one's report was taken. None for 0.
        margin_db: [UEs]. None for zeros.
        weight: [UEs], what one Mbit/s to each is worth. None for 1/R, and 0 with no backlog.
        backlog_mbit: [UEs], the data in each queue. None for full buffers, where it is infinite.
        waited: [UEs], the mega blocks in which each one's oldest packet could be sent, this one
            included. None for 1 in a queue with packets, and else 0.
        oldest_mbit: [UEs], what is left of that packet. None for the whole of a finite backlog.
        error: [links, preferred beams], the variance by which the belief may be off, before the
            margins. None for zeros, as in a cell that neither predicts nor allows for it.

    With several sites, the env's blocks also have `site` and the `network_` arrays.
    """

    channel: Complexes
    beam_of: Ints
    beam_gram: Complexes
    average_rate: Floats
    ue_of: Ints
    index: int
    delivered: Floats
    mean_gain: Floats
    # The parts from `report` on, where given. The others follow a `dataclasses.replace`.
    _given: dict[str, Any]

    def __init__(
        self,
        *,
        channel: Any,
        beam_of: Any,
        beam_gram: Any,
        average_rate: Any,
        ue_of: Any = None,
        index: int = 0,
        delivered: Any = None,
        mean_gain: Any = None,
        report: Any = None,
        report_age: Any = None,
        margin_db: Any = None,
        weight: Any = None,
        backlog_mbit: Any = None,
        waited: Any = None,
        oldest_mbit: Any = None,
        error: Any = None,
        _given: dict[str, Any] | None = None,
    ) -> None:
        channel = check_channel("channel", channel, None, None, None)
        n_rbls, n_links, n_beams = channel.shape
        beam_of = checks.array("beam_of", beam_of, np.int64, links=n_links)
        checks.within("beam_of", beam_of, 0, n_beams - 1)
        n_ues = n_links if ue_of is None else None
        average_rate = checks.array("average_rate", average_rate, float, UEs=n_ues)
        checks.within("average_rate", average_rate, 1 / _HUGE, _HUGE)
        n_ues = len(average_rate)
        ue_of = np.arange(n_links) if ue_of is None else ue_of
        ue_of = checks.array("ue_of", ue_of, np.int64, links=n_links)
        checks.within("ue_of", ue_of, 0, n_ues - 1)
        delivered = np.zeros(n_ues) if delivered is None else delivered
        delivered = checks.array("delivered", delivered, float, UEs=n_ues)
        checks.within("delivered", delivered, 0, _HUGE)
        mean_gain = (np.abs(channel) ** 2).mean(axis=0) if mean_gain is None else mean_gain
        mean_gain = checks.array("mean_gain", mean_gain, float, links=n_links, beams=n_beams)
        checks.within("mean_gain", mean_gain, 0, np.inf)
        index = checks.integer("index", index, 0, 10**14)
        given = dict(_given or {})
        for name, value, dtype, low, axes in (
            ("report", report, complex, 0, {"RBLs": n_rbls, "links": n_links, "beams": n_beams}),
            ("report_age", report_age, np.int64, 0, {"beams": n_beams}),
            ("margin_db", margin_db, float, -_HUGE, {"UEs": n_ues}),
            ("weight", weight, float, 0, {"UEs": n_ues}),
            ("backlog_mbit", backlog_mbit, float, 0, {"UEs": n_ues}),
            ("waited", waited, np.int64, 0, {"UEs": n_ues}),
            ("oldest_mbit", oldest_mbit, float, 0, {"UEs": n_ues}),
            ("error", error, float, 0, {"links": n_links, "beams": n_beams}),
            ("terms", None, float, -_HUGE, {"links": n_links, "terms": N_TERMS}),
        ):
            if (value := given.get(name) if value is None else value) is not None:
                endless = name == "backlog_mbit"
                given[name] = array = checks.array(name, value, dtype, endless, **axes)
                size = np.abs(array) if dtype is complex else array
                checks.within(name, size, low, np.inf if endless else _HUGE)
        backlog = given.get("backlog_mbit", np.full(n_ues, np.inf))
        weight = np.where(backlog > 0, given.get("weight", 1 / average_rate), 0.0)
        if "weight" in given:
            given["weight"] = weight
        backlog = backlog if np.isfinite(backlog).any() else ENDLESS
        gram = _gram(beam_gram, n_beams)
        packed = Block(pack(channel), gram, beam_of, ue_of, weight[ue_of], backlog)
        self._fill(packed, n_rbls, average_rate, index, delivered, mean_gain, given)

    @cached_property
    def report(self) -> Complexes:
        """[RBLs, links, preferred beams]: the reports, with no margins."""
        return self._part("report", self.channel)

    @cached_property
    def report_age(self) -> Ints:
        """[preferred beams]: mega blocks since each one's report was taken."""
        return self._part("report_age", np.zeros(len(self.beam_gram), np.int64))

    @cached_property
    def margin_db(self) -> Floats:
        """[UEs]: by how much `channel` is weaker than `report`."""
        return self._part("margin_db", np.zeros(len(self.average_rate)))

    @cached_property
    def weight(self) -> Floats:
        """[UEs]: what one Mbit/s to each is worth, by the cell's priority."""
        return self._part("weight", (self.backlog_mbit > 0) / self.average_rate)

    @cached_property
    def backlog_mbit(self) -> Floats:
        """[UEs]: the data in each queue, which is infinite with full buffers."""
        return self._part("backlog_mbit", np.full(len(self.average_rate), np.inf))

    @cached_property
    def waited(self) -> Ints:
        """[UEs]: mega blocks in which the oldest packet could be sent. 0 where there is none."""
        queued = (self.backlog_mbit > 0) & np.isfinite(self.backlog_mbit)
        return self._part("waited", queued.astype(np.int64))

    @cached_property
    def oldest_mbit(self) -> Floats:
        """[UEs]: what is left of the oldest packet. 0 where there is none."""
        queued = np.where(np.isfinite(self.backlog_mbit), self.backlog_mbit, 0.0)
        return _read_only(np.minimum(self._given.get("oldest_mbit", queued), queued))

    @cached_property
    def error(self) -> Floats:
        """[links, preferred beams]: the variance by which the belief may be off."""
        return self._part("error", np.zeros(self.mean_gain.shape))

    @property
    def site(self) -> int:
        """Which site of its network this block is of."""
        return int(self._given.get("site", 0))

    @cached_property
    def network_gain(self) -> Floats:
        """[sites, links, sites, slots]: the long-term |h|² at every link from every beam.

        A site's preferred beams fill its first slots, and the others hold zeros.
        """
        return self._part("network_gain", self.mean_gain[None, :, None])

    @cached_property
    def network_beam_of(self) -> Ints:
        """[sites, links]: `beam_of` of every site."""
        return self._part("network_beam_of", self.beam_of[None])

    @cached_property
    def network_chosen(self) -> NDArray[np.bool_]:
        """[sites, slots]: the beams of the last mega block. It is empty for a lone cell."""
        return self._part("network_chosen", np.zeros((0, len(self.beam_gram)), bool))

    def _part(self, name: str, default: NDArray[Any]) -> NDArray[Any]:
        return _read_only(self._given.get(name, default))

    def __reduce__(self) -> tuple[Any, ...]:
        # A plain copy's arrays would be writable, and the kernels would not see what was written.
        given = {item.name: getattr(self, item.name) for item in fields(self)}
        return partial(MegaBlock, **given), ()

    def _fill(
        self,
        packed: Block,
        n_rbls: int,
        average_rate: Floats,
        index: int,
        delivered: Floats,
        mean_gain: Floats,
        given: dict[str, Any],
    ) -> None:
        arrays = {
            "channel": unpack(packed.channel, n_rbls),
            "beam_of": packed.beam_of,
            "beam_gram": packed.gram,
            "average_rate": average_rate,
            "ue_of": packed.ue_of,
            "delivered": delivered,
            "mean_gain": mean_gain,
        }
        for name, array in arrays.items():
            self.__dict__[name] = _read_only(array)
        self.__dict__.update(index=index, _given=given, _packed=packed)


@dataclass(frozen=True, eq=False)
class Allocation:
    """What a scheduler decides for one mega block. `transmit` checks it.

    Args:
        beams: [L], the beam set, as places on the last axis of the block's channel.
        links: [RBLs, L], the link served on each beam, or -1 where the beam is idle.
        power: [RBLs, L], shares of the RBL's budget.
        precoding: Complex [RBLs, L, L], in place of the configured precoder. Column n is stream
            n's weights on the chosen beams, and is scaled to unit radiated power.
        mcs: [RBLs, L], in place of the highest MCS that each stream's believed SINR reaches. 1 is
            the lowest. 0 sends nothing, though the stream's power still radiates.
    """

    beams: Ints
    links: Ints
    power: Floats
    precoding: Complexes | None = None
    mcs: Ints | None = None


def trusted_block(packed: Block, **history: Any) -> MegaBlock:
    """Wrap arrays that our own code made, without checking them again."""
    block = object.__new__(MegaBlock)
    block._fill(packed, **history)
    return block


def with_weight(block: MegaBlock, weight: Floats) -> MegaBlock:
    """Return the block with other weights [UEs], which our own code made."""
    view, changed = packed(block), object.__new__(MegaBlock)
    view = view._replace(weight=weight[view.ue_of])
    changed.__dict__.update(block.__dict__, _given=block._given | {"weight": weight}, _packed=view)
    changed.__dict__.pop("weight", None)
    return changed


def with_channel(block: MegaBlock, channel: Complexes) -> MegaBlock:
    """Return the block with another belief of the same shape, which our own code made."""
    view, changed = packed(block)._replace(channel=pack(channel)), object.__new__(MegaBlock)
    changed.__dict__.update(block.__dict__, channel=channel, _packed=view)
    return changed


def with_priority(block: MegaBlock, rules: Rules, *, insist: bool) -> MegaBlock:
    """Return the block under the rules' priority. Unless we `insist`, its own weights stand."""
    view, has_own = packed(block), "weight" in block._given
    if not insist if has_own else rules.priority == PROPORTIONAL_FAIR:
        return block
    weight, snr = np.empty(len(block.average_rate)), np.zeros(len(block.average_rate))
    if rules.priority == FORECAST:  # Of each UE's first link, which is written last.
        snr[view.ue_of[::-1]] = block.mean_gain[np.arange(len(view.ue_of)), view.beam_of][::-1]
    ues = np.array([block.average_rate, block.delivered, snr, block.backlog_mbit])
    weigh_ues(rules, block.index, len(block.channel), ues, block.waited, weight)
    return with_weight(block, weight)


def holds_belief(block: MegaBlock) -> bool:
    """Tell whether a block comes with reports, so that its channel need not be the truth."""
    packed(block)
    return "report" in block._given


def packed(block: MegaBlock) -> Block:
    """Return the kernels' view of a block."""
    if not isinstance(block, MegaBlock):
        raise InputTypeError(f"block must be a mmwave_gym.MegaBlock, not {type(block).__name__}.")
    view: Block = block.__dict__["_packed"]
    return view


def check_channel(name: str, value: Any, *shape: int | None) -> Complexes:
    """Return a checked copy of a channel [RBLs, links, beams]. A size of None allows any."""
    channel = checks.array(name, value, complex, RBLs=shape[0], links=shape[1], beams=shape[2])
    checks.within(f"abs({name})", np.abs(channel), 0, _HUGE)
    return channel


def pack(channel: Complexes) -> Floats:
    """Turn complex [RBLs, ...] into [RBL groups, ..., 2, LANES]."""
    groups = n_groups(len(channel))
    padded = np.zeros((groups * LANES, *channel.shape[1:]), complex)
    padded[: len(channel)] = channel
    by_lane = np.moveaxis(padded.reshape(groups, LANES, *channel.shape[1:]), 1, -1)
    lanes = zeros(*by_lane.shape[:-1], 2, LANES)
    lanes[..., 0, :], lanes[..., 1, :] = by_lane.real, by_lane.imag
    return lanes


def unpack(lanes: Floats, n_rbls: int) -> Complexes:
    """Turn [RBL groups, links, beams, 2, LANES] into complex [RBLs, links, beams]."""
    by_rbl = np.ascontiguousarray(lanes.transpose(0, 4, 1, 2, 3)).view(np.complex128)
    return by_rbl.reshape(-1, *lanes.shape[1:3])[:n_rbls]


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    # A copy, so that nothing a user does to it can send a kernel out of bounds.
    shown = array.copy()
    shown.setflags(write=False)
    return shown


def _gram(value: Any, n_beams: int) -> Complexes:
    gram = checks.array("beam_gram", value, complex, beams=n_beams, beams_again=n_beams)
    checks.within("beam_gram.diagonal()", gram.diagonal().real, 1 / _HUGE, _HUGE)
    slack = 1e-4 * np.abs(gram).max()
    if np.abs(gram - gram.conj().T).max() > slack or np.linalg.eigvalsh(gram)[0] < -slack:
        raise InputError(
            "beam_gram must be Hermitian and positive semi-definite, as every Gram matrix is."
        )
    return gram
