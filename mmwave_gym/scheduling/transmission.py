"""The referee: check an allocation, whoever made it, and compute what it delivers."""

from dataclasses import dataclass

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Floats, Ints, kernel
from mmwave_gym.config import Config, check_config
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.rates import compute_rates, recall_group, record_group, sum_throughput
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


@dataclass(frozen=True, eq=False)
class Transmission:
    """What an allocation delivered.

    Attributes:
        throughput: [UEs], in Mbit/s.
        rate: [RBLs, L], each stream's rate in Mbit/s.
    """

    throughput: Floats
    rate: Floats


def transmit(block: MegaBlock, allocation: Allocation, config: Config) -> Transmission:
    """Send a mega block under the precoder and MCS table of `config`.

    Raises:
        ValueError: If the allocation has more than K beams, a link off its own beam, two streams
            for one UE in an RBL, or powers outside the budget.
    """
    plan, throughput = check_allocation(block, allocation, config), np.empty(len(block.delivered))
    streams = workspace(block, len(plan.beams)).streams
    send(rules_of(config), packed(block), plan, streams, throughput)
    return Transmission(throughput, plan.rate)


def check_allocation(block: MegaBlock, allocation: Allocation, config: Config) -> Plan:
    """Return a copy of an allocation that kernels can trust, with room for its rates."""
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
    return Plan(beams, links, power, np.empty_like(power))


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


@kernel
def send(rules: Rules, block: Block, plan: Plan, streams: Streams, throughput: Floats) -> None:
    """Compute the rates and throughputs of a plan's links and powers."""
    for group in range(len(block.channel)):
        recall_group(plan, group, streams)
        precode(rules.zero_forcing, block, group, plan.beams, streams)
        compute_rates(rules, len(plan.beams), streams)
        record_group(streams, group, len(plan.beams), plan)
    sum_throughput(plan, len(plan.beams), block.ue_of, throughput)
