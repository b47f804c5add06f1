"""What a scheduler is given, and what it answers."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups

# Far past any real value, and small enough that no product in a kernel overflows.
_HUGE = 1e30


class Block(NamedTuple):
    """A mega block as the kernels see it."""

    channel: Floats  # [RBL groups, links, beams, 2, LANES]; zero past the last RBL
    gram: Complexes  # [beams, beams]
    beam_of: Ints  # [links]
    ue_of: Ints  # [links]
    weight: Floats  # [links]: what one Mbit/s to the link's UE is worth


@dataclass(frozen=True, kw_only=True, eq=False, init=False)
class MegaBlock:
    """The channels of one 5 ms period, and each UE's history. Its arrays are read-only copies.

    Args:
        channel: Complex [RBLs, links, preferred beams]. |h|² is the SNR at full power.
        beam_of: [links], each link's own beam, as a place on the last axis of `channel`.
        beam_gram: Complex [preferred beams, preferred beams], wᵢᴴ·wⱼ of the analog beams.
        average_rate: [UEs], in Mbit/s. A UE's weight is one over this.
        ue_of: [links], each link's UE. None when links are UEs.
        index: The mega block's number in its drop.
        delivered: [UEs], throughput summed over the drop so far. None for zeros.
        mean_gain: [links, preferred beams], the long-term |h|². None for this block's mean.
    """

    channel: Complexes
    beam_of: Ints
    beam_gram: Complexes
    average_rate: Floats
    ue_of: Ints
    index: int
    delivered: Floats
    mean_gain: Floats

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
    ) -> None:
        channel = checks.array("channel", channel, complex, RBLs=None, links=None, beams=None)
        checks.within("abs(channel)", np.abs(channel), 0, _HUGE)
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
        packed = Block(
            pack(channel), _gram(beam_gram, n_beams), beam_of, ue_of, 1 / average_rate[ue_of]
        )
        self._fill(packed, n_rbls, average_rate, index, delivered, mean_gain)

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
        # Copies, so that nothing a user does to them can send a kernel out of bounds.
        for name, array in arrays.items():
            self.__dict__[name] = shown = array.copy()
            shown.setflags(write=False)
        self.__dict__.update(index=index, _packed=packed)


@dataclass(frozen=True, eq=False)
class Allocation:
    """What a scheduler decides for one mega block. `transmit` checks it.

    Args:
        beams: [L], the beam set, as places on the last axis of the block's channel.
        links: [RBLs, L], the link served on each beam, or -1 where the beam is idle.
        power: [RBLs, L], shares of the RBL's budget.
    """

    beams: Ints
    links: Ints
    power: Floats


def trusted_block(packed: Block, **history: Any) -> MegaBlock:
    """Wrap arrays that our own code made, without checking them again."""
    block = object.__new__(MegaBlock)
    block._fill(packed, **history)
    return block


def with_average_rate(block: MegaBlock, average_rate: Floats) -> MegaBlock:
    """Return the block with other positive averages [UEs], and so with other weights."""
    view, changed = packed(block), object.__new__(MegaBlock)
    view = view._replace(weight=1 / average_rate[view.ue_of])
    changed.__dict__.update(block.__dict__, average_rate=average_rate.copy(), _packed=view)
    return changed


def packed(block: MegaBlock) -> Block:
    """Return the kernels' view of a block."""
    if not isinstance(block, MegaBlock):
        raise InputTypeError(f"block must be a mmwave_gym.MegaBlock, not {type(block).__name__}.")
    view: Block = block.__dict__["_packed"]
    return view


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


def _gram(value: Any, n_beams: int) -> Complexes:
    gram = checks.array("beam_gram", value, complex, beams=n_beams, beams_again=n_beams)
    checks.within("beam_gram.diagonal()", gram.diagonal().real, 1 / _HUGE, _HUGE)
    slack = 1e-4 * np.abs(gram).max()
    if np.abs(gram - gram.conj().T).max() > slack or np.linalg.eigvalsh(gram)[0] < -slack:
        raise InputError(
            "beam_gram must be Hermitian and positive semi-definite, as every Gram matrix is."
        )
    return gram
