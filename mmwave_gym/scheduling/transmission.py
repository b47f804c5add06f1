"""The referee: check an allocation, whoever made it, and compute what it delivers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, kernel
from mmwave_gym.config import Config, check_config
from mmwave_gym.scheduling.backlog import carry
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, check_channel, pack, packed
from mmwave_gym.scheduling.reception import Overrides, send
from mmwave_gym.scheduling.rules import Rules, rules_of
from mmwave_gym.scheduling.workspace import Plan, Streams, workspace

POWER_LIMIT = 1 + 2e-6
"""The budget, with room for powers that were computed in single precision."""

_FAULTS = (
    "beams must be different and from 0 to {last_beam}, not {beams}.",
    "links must be from -1 to {last_link}, but links[{rbl}, {u}] is {link}.",
    "Each link must be on its own beam, but links[{rbl}, {u}] puts link {link} on beam {beam}.",
    "A UE can have one stream in an RBL, but links[{rbl}, {u}] gives link {link}'s UE a second.",
    "power must be at least 0, and 0 on an idle beam, but power[{rbl}, {u}] is {power}.",
    "power must sum to at most 1 in each RBL, but sums to {total} in RBL {rbl}.",
)
_BEAMS, _NO_SUCH_LINK, _WRONG_BEAM, _UE_TWICE, _POWER, _BUDGET = range(len(_FAULTS))
_NO_MATRICES, _NO_RATES = np.zeros((0, 0, 0), complex), np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Transmission:
    """What an allocation delivered.

    Attributes:
        throughput: [UEs], in Mbit/s.
        rate: [RBLs, L], what arrived of each stream, in Mbit/s.
        precoding: Complex [RBLs, L, L], the precoder that was used. Column n is stream n's, at
            unit radiated power, and zero where the beam is idle.
        mcs: [RBLs, L], each stream's MCS from 1 up, or 0 where none was sent.
        failed: [RBLs, L], true where a stream was sent and did not arrive.
    """

    throughput: Floats
    rate: Floats
    precoding: Complexes
    mcs: Ints
    failed: NDArray[np.bool_]


def transmit(
    block: MegaBlock, allocation: Allocation, config: Config, true_channel: Any = None
) -> Transmission:
    """Send a mega block under the precoder and MCS table of `config`. No state changes.

    Streams are charged to the block's backlogs in the order of their RBLs.

    Args:
        block: What the BS knows. The precoder and MCS follow from it, unless they are given.
        allocation: What to send.
        config: The cell.
        true_channel: What the streams meet, shaped like `block.channel`. Without it they meet the
            belief, and the result is what the BS expects. Other sites are never counted.

    Raises:
        ValueError: If the allocation has more than K beams, a link off its own beam, two streams
            for one UE in an RBL, powers outside the budget, or an MCS that is not in the table.
    """
    plan, own = check_allocation(block, allocation, config)
    view, rules, n = packed(block), rules_of(config), len(plan.beams)
    truth = view.channel[:0]
    if true_channel is not None:
        truth = pack(check_channel("true_channel", true_channel, *block.channel.shape))
    streams, used = workspace(block, n).streams, np.zeros((*plan.links.shape, n), complex)
    throughput, arrived = np.empty(len(block.delivered)), np.empty_like(plan.rate)
    _deliver(rules, view, truth, plan, own._replace(used=used), streams, throughput, arrived)
    mcs = rules.table.rates.searchsorted(plan.rate, side="right")
    used *= plan.links[:, None, :] >= 0
    return Transmission(throughput, arrived, used, mcs, plan.failed)


@kernel
def _deliver(
    rules: Rules,
    block: Block,
    truth: Floats,
    plan: Plan,
    own: Overrides,
    streams: Streams,
    throughput: Floats,
    arrived: Floats,
) -> None:
    send(rules, block, truth, own.risk, plan, own, streams, None, 0)
    carry(block, plan, streams.left, throughput, arrived)


def check_allocation(
    block: MegaBlock, allocation: Allocation, config: Config
) -> tuple[Plan, Overrides]:
    """Return a copy of an allocation that kernels can trust, with room for what comes of it."""
    view, config = packed(block), check_config(config)
    if not isinstance(allocation, Allocation):
        kind = type(allocation).__name__
        raise InputTypeError(f"allocation must be a mmwave_gym.Allocation, not {kind}.")
    n_rbls, n_links, n_beams = block.channel.shape
    beams = checks.array("beams", allocation.beams, np.int64, L=None)
    if len(beams) > config.n_rf_chains:
        raise InputError(
            f"beams must hold at most n_rf_chains={config.n_rf_chains} beams, not {len(beams)}."
        )
    links = checks.array("links", allocation.links, np.int64, RBLs=n_rbls, L=len(beams))
    power = checks.array("power", allocation.power, float, RBLs=n_rbls, L=len(beams))
    fault, rbl, u = find_fault(view, beams, links, power)
    if fault >= 0:
        raise InputError(
            _FAULTS[fault].format(
                beams=beams.tolist(),
                last_beam=n_beams - 1,
                last_link=n_links - 1,
                rbl=rbl,
                u=u,
                beam=beams[u],
                link=links[rbl, u],
                power=power[rbl, u],
                total=power[rbl].sum(),
            )
        )
    risk = workspace(block, len(beams)).risk
    if allocation.mcs is not None or config.link_adaptation == "threshold":
        risk = risk._replace(terms=risk.terms[:0])
    own = Overrides(_NO_MATRICES, _NO_RATES, _NO_MATRICES, risk)
    if allocation.precoding is not None:
        axes = {"RBLs": n_rbls, "L": len(beams), "streams": len(beams)}
        parts = checks.array("precoding", allocation.precoding, complex, **axes)[..., None]
        # Only a column's direction counts, and at this size its square cannot overflow.
        largest = np.abs(parts.view(float)).max(axis=(1, 3), keepdims=True)
        scaled = parts.view(float) / np.where(largest > 0, largest, 1)
        own = own._replace(precoding=scaled.view(complex).reshape(parts.shape[:-1]))
    if allocation.mcs is not None:
        rates = np.append(0.0, rules_of(config).table.rates)
        mcs = checks.array("mcs", allocation.mcs, np.int64, RBLs=n_rbls, L=len(beams))
        checks.within("mcs", mcs, 0, len(rates) - 1)
        own = own._replace(rate=rates[mcs * (links >= 0)])
    return Plan(beams, links, power, np.empty_like(power), np.zeros(power.shape, bool)), own


@kernel
def find_fault(block: Block, beams: Ints, links: Ints, power: Floats) -> tuple[int, int, int]:
    """Return the first broken rule with its RBL and stream, or -1 if there is none."""
    for u in range(len(beams)):
        for earlier in range(u):
            if beams[earlier] == beams[u]:
                return _BEAMS, 0, u
        if not 0 <= beams[u] < len(block.gram):
            return _BEAMS, 0, u
    for rbl in range(len(links)):
        total = 0.0
        for u in range(len(beams)):
            link = links[rbl, u]
            if not -1 <= link < len(block.beam_of):
                return _NO_SUCH_LINK, rbl, u
            if power[rbl, u] < 0 or (link < 0 and power[rbl, u] > 0):
                return _POWER, rbl, u
            total += power[rbl, u]
            if link < 0:
                continue
            if block.beam_of[link] != beams[u]:
                return _WRONG_BEAM, rbl, u
            for other in links[rbl, :u]:
                if other >= 0 and block.ue_of[other] == block.ue_of[link]:
                    return _UE_TWICE, rbl, u
        if total > POWER_LIMIT:
            return _BUDGET, rbl, 0
    return -1, 0, 0
