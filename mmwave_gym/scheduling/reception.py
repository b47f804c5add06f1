"""Sending a plan: the belief gives the precoder and MCS, and the true channel has the last word.

The precoder A, with columns of unit radiated power, stands in the right half of `streams.matrix`.
"""

import math
from typing import NamedTuple

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner
from mmwave_gym.compiled.lanes import (
    LANES,
    load,
    load_complex,
    splat,
    sqrt,
    store,
    where,
)
from mmwave_gym.radio.mcs import McsTable, mcs_rate
from mmwave_gym.scheduling.adaptation import adapt_group, settle_rates
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.precoding import (
    gather_channel,
    precode,
    radiated_power,
    received,
    scale_precoder,
)
from mmwave_gym.scheduling.rates import compute_rates, recall_group, record_group
from mmwave_gym.scheduling.risk import Risk
from mmwave_gym.scheduling.rules import EXPECTED_RATE, Rules
from mmwave_gym.scheduling.workspace import Plan, Streams

# A column whose largest weight is 1, and that radiates less than this, has cancelled itself.
_SILENT = 1e-12


class Overrides(NamedTuple):
    """What a scheduler brings beside its plan. An array with no RBLs stands for none."""

    precoding: Complexes  # [RBLs, L, L]: its own, with each column's largest weight at 1 or 0
    rate: Floats  # [RBLs, L]: those of its own MCS
    used: Complexes  # [RBLs, L, L]: room for the precoder that is used
    risk: Risk  # its block's, with no links unless the cell's link adaptation picks its MCS


class OnAir(NamedTuple):
    """What each cell has sent, as far as it decides the streams of a network of sites."""

    weights: Floats  # [cells, RBL groups, beams, streams, 2, LANES]: A, times the root of the power
    signal: Floats  # [cells, RBL groups, streams, LANES]
    noise: Floats  # the same shape: 1, and the interference of the cell's own streams


@inner
def send(
    rules: Rules,
    block: Block,
    truth: Floats,
    risk: Risk,
    plan: Plan,
    own: Overrides | None,
    streams: Streams,
    air: OnAir | None,
    cell: int,
) -> None:
    """Write each stream's rate and whether it fails. An empty `truth` says that the belief is.

    `own` is None for a plan of the inner layers, whose rates are known already. An agent's kernel
    then need not compile what only schedulers use. Unless `risk` has no links, each MCS is
    picked again to allow for it. With several sites, the `cell`'s part of `air` is written.
    """
    for group in range(len(block.channel)):
        recall_group(plan, group, streams)
        # Otherwise each MCS was picked for the very SINR that it meets.
        can_fail = len(truth) > 0
        if own is None:
            if rules.zero_forcing:
                precode(rules.zero_forcing, block, group, plan.beams, streams)
            scale_precoder(rules.zero_forcing, len(plan.beams), streams)
        else:
            can_fail |= len(own.rate) > 0
            follow_overrides(rules, block, group, plan, own, streams)
        if len(risk.terms):
            adapt_group(rules, block, risk, group, plan.beams, streams)
            record_group(streams, group * LANES, len(plan.beams), plan)
            can_fail = True
        if can_fail:
            channel = truth if len(truth) else block.channel
            rates_through(rules.table, block, channel, group, plan.beams, streams)
            note_on_air(air, cell, group, len(plan.beams), streams)
        for u in range(len(plan.beams)):
            store(risk.reached, group, u, load(streams.rate, u) if can_fail else splat(math.inf))
    if len(risk.terms) and rules.adaptation == EXPECTED_RATE:
        settle_rates(rules.table, block, risk, plan)
    mark_failures(risk.reached, plan)


@inner
def mark_failures(reached: Floats, plan: Plan) -> None:
    """A stream fails if its true SINR does not reach its MCS."""
    for rbl in range(len(plan.links)):
        group, place = divmod(rbl, LANES)
        for u in range(len(plan.beams)):
            plan.failed[rbl, u] = reached[group, u, place] < plan.rate[rbl, u]


@inner
def note_on_air(air: OnAir | None, cell: int, group: int, n: int, streams: Streams) -> None:
    """Keep what a group's streams radiate and receive, once the true H stands beside A."""
    if air is None:
        return
    for u in range(n):
        signal, noise = received(n, u, streams.matrix, streams.power)
        store(air.signal, cell, group, u, signal)
        store(air.noise, cell, group, u, noise)
        for i in range(n):
            weight = load_complex(streams.matrix, i, n + u) * sqrt(load(streams.power, u))
            store(air.weights[cell], group, i, u, weight)


@inner
def follow_overrides(
    rules: Rules, block: Block, group: int, plan: Plan, own: Overrides, streams: Streams
) -> None:
    """Write a group's A and rates: those that a scheduler brings, or else from the belief."""
    n = len(plan.beams)
    if len(own.precoding):
        take_precoder(block.gram, plan.beams, own.precoding, group, streams)
        rates_through(rules.table, block, block.channel, group, plan.beams, streams)
    else:
        precode(rules.zero_forcing, block, group, plan.beams, streams)
        compute_rates(rules, n, streams)
        scale_precoder(rules.zero_forcing, n, streams)
    record_group(streams, group * LANES, n, plan)
    for rbl in range(group * LANES, min((group + 1) * LANES, len(plan.links))):
        for u in range(n if len(own.rate) else 0):
            plan.rate[rbl, u] = own.rate[rbl, u]
        for u in range(n if len(own.used) else 0):
            for i in range(n):
                parts = streams.matrix[i, n + u, :, rbl % LANES]
                own.used[rbl, i, u] = complex(parts[0], parts[1])


@inner
def take_precoder(
    gram: Complexes, beams: Ints, precoding: Complexes, group: int, streams: Streams
) -> None:
    """Write a scheduler's own A."""
    n, matrix = len(beams), streams.matrix
    for u in range(n):
        for i in range(n):
            for place in range(LANES):
                entry = precoding[min(group * LANES + place, len(precoding) - 1), i, u]
                matrix[i, n + u, 0, place], matrix[i, n + u, 1, place] = entry.real, entry.imag
        radiated = radiated_power(gram, beams, matrix, n + u)
        scale = where(radiated > _SILENT, 1.0 / sqrt(radiated), 0.0)
        for i in range(n):
            store(matrix, i, n + u, load_complex(matrix, i, n + u) * scale)


@inner
def rates_through(
    table: McsTable, block: Block, channel: Floats, group: int, beams: Ints, streams: Streams
) -> None:
    """Write the highest rate that each stream's SINR reaches, with T = channel·A."""
    seen = Block(channel, block.gram, block.beam_of, block.ue_of, block.weight, block.backlog)
    gather_channel(seen, group, beams, streams.link, streams.weight, streams.matrix, -1.0)
    for u in range(len(beams)):
        signal, noise = received(len(beams), u, streams.matrix, streams.power)
        store(streams.rate, u, mcs_rate(table, signal / noise))
