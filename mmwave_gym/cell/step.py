"""One mega block. This is the only code that changes a cell's state.

    true channel → reports → belief → decision → transmission on the true channel → feedback

A cell shows its present mega block, takes a decision, and moves on:

                    shows                  takes
    to an agent     show_coefficients      play_beams       ┐
                                                            ├ deliver
    to a scheduler  show_block             play_allocation  ┘

An agent with more controls than the beams first changes the coefficients, in `steering.py`.
`state` holds many cells, and `cell` is the number of one. In the paper's ideal cell the belief is
the truth, and the lines about reports, margins and queues do nothing. With several sites, every
cell of a network plays before any is delivered, since each one's streams disturb the others'.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell.fairness import geometric_mean, update_averages
from mmwave_gym.cell.interference import cells_of, interfere, score_network
from mmwave_gym.cell.losses import amplitude_of, attenuate
from mmwave_gym.cell.margins import Margins, adapt_margins, set_margin, weaken
from mmwave_gym.cell.outlook import (
    expect_company,
    follow_margins,
    learn_offsets,
    look_out,
    note_failures,
    risk_of,
    shade,
)
from mmwave_gym.cell.prediction import (
    Predictor,
    follow_batch,
    prefetch_past,
    recall_guess,
    recall_report,
)
from mmwave_gym.cell.queues import Queues, admit_packets, queue_of, serve_queues
from mmwave_gym.cell.reports import Reports, add_noise, are_exact, reported_block, sound_beams
from mmwave_gym.cell.state import Scratch, State
from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner, kernel, row, unless_none
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.randomness import ARRIVALS, REPORT_NOISE, Key, derive
from mmwave_gym.radio.source import Fading, prefetch_channel, write_channel
from mmwave_gym.scheduling.backlog import carry
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.coefficients import compute_coefficients
from mmwave_gym.scheduling.inner_layers import run_inner_layers
from mmwave_gym.scheduling.priority import FORECAST, still_to_come, weight_of
from mmwave_gym.scheduling.rates import copy_plan
from mmwave_gym.scheduling.reception import OnAir, Overrides, send
from mmwave_gym.scheduling.rules import EXPECTED_RATE, INTERFERENCE_AWARE, Rules
from mmwave_gym.scheduling.workspace import Plan


@inlined
def show_coefficients(state: State, cell: int, channel: Floats) -> None:
    """Begin the present mega block: find what each link and beam is worth in it."""
    for link, slot in enumerate(state.drops.beam_of[cell]):
        prefetch_channel(state.fading, cell, link, state.drops.beams[cell, slot], False)
    take_stock(state, cell)
    for link, slot in enumerate(state.drops.beam_of[cell]):
        believe(state, cell, state.history.index[cell], link, slot, channel, channel)
    block = block_of(state, cell, channel)
    compute_coefficients(state.rules.table, block, row(state.rankings, cell))


@inlined
def play_beams(state: State, cell: int, beams: Ints, scratch: Scratch) -> None:
    """Send on an agent's beams: select links, precode and share power by the inner layers."""
    block, plans = block_of(state, cell, scratch.channel), state.plans
    plan = Plan(beams, plans.links[cell], plans.power[cell], plans.rate[cell], plans.failed[cell])
    fetch_beliefs(state, cell, beams, scratch)
    if state.rules.adaptation == EXPECTED_RATE:
        follow_margins(state.outlook, state.margins, cell, block.ue_of)
    risk, ranking = risk_of(state.outlook, cell, scratch.risk), row(state.rankings, cell)
    run_inner_layers(state.rules, block, ranking, risk, beams, scratch.streams, plan)
    now = cell, state.history.index[cell], state.drops.beams[cell]
    rules, truth, state.n_chosen[cell] = state.rules, truth_of(state), len(beams)
    meet_truth(risk, state.reports, state.air, rules, truth, now, block, plan, scratch)


@kernel
def show_block(state: State, cell: int, index: int, report: Floats, belief: Floats) -> None:
    """Write the weights, and mega block `index`'s entries from every beam to every link."""
    take_stock(state, cell)
    for slot in range(state.drops.n_beams[cell, 0]):
        for link in range(state.weight.shape[1]):
            recall_report(state.predictor, cell, link, slot, report)
            believe(state, cell, index, link, slot, report, belief)


@kernel
def play_allocation(
    state: State, cell: int, block: Block, plan: Plan, own: Overrides, scratch: Scratch
) -> None:
    """Send a scheduler's checked allocation of the block that it was shown.

    The sites of a network must come in order. The last one's call delivers them all.
    """
    now = cell, state.history.index[cell], state.drops.beams[cell]
    for link in range(len(scratch.fetched)):
        scratch.fetched[link] = False
    fetch_truth(state.reports, truth_of(state), now, plan, scratch)
    send(state.rules, block, scratch.truth, own.risk, plan, own, scratch.streams, state.air, cell)
    note_failures(state.outlook, cell, own.risk)
    copy_plan(plan, row(state.plans, cell))
    state.n_chosen[cell], n_sites = len(plan.beams), cells_of(state.network, 0)[1]
    if cell % n_sites == n_sites - 1:
        deliver(state, cell // n_sites, scratch)


@inlined
def deliver(state: State, number: int, scratch: Scratch) -> None:
    """End the mega block in a network whose cells have all played. A lone cell is one too."""
    (first, end), plans, history = cells_of(state.network, number), state.plans, state.history
    for cell in range(first, end):
        beams = plans.beams[cell][: state.n_chosen[cell]]
        plan = Plan(
            beams, plans.links[cell], plans.power[cell], plans.rate[cell], plans.failed[cell]
        )
        now, table = (cell, history.index[cell], state.n_chosen, plans.beams), state.rules.table
        room = scratch.crossing, scratch.heard
        interfere(state.network, state.air, table, state.amplitude, now, plan, room)
        take_feedback(
            state, cell, block_of(state, cell, scratch.channel), plan, scratch.streams.left
        )
        end_block(state, cell)
    score_network(state.network, number, history.index[first], history.gm)


@kernel
def credit(state: State, cell: int, throughput: Floats) -> None:
    """Move on as if the UEs had got `throughput`. Only the paper's relaxations may ask for this."""
    for ue in range(len(throughput)):
        state.history.throughput[cell, ue] = throughput[ue]
    end_block(state, cell)


@inlined
def take_feedback(state: State, cell: int, block: Block, plan: Plan, left: Floats) -> None:
    """Learn from a plan that has been sent: its failures, its beams' reports, and what arrived."""
    index, throughput = state.history.index[cell], state.history.throughput[cell]
    note_beams(state.history.chosen[cell], state.history.chosen_before[cell], plan.beams)
    adapt_margins(state.margins, cell, block.ue_of, plan)
    if state.rules.adaptation == EXPECTED_RATE:
        learn_offsets(state.outlook, state.margins, cell, block.ue_of)
    sound_beams(state.reports, cell, index, plan.beams)
    carry(block, plan, left, throughput, None)
    serve_queues(state.queues, cell, index, throughput)


@inner
def note_beams(chosen: NDArray[np.bool_], before: NDArray[np.bool_], beams: Ints) -> None:
    """Mark a mega block's beams among the slots, and keep those of the last."""
    for slot in range(len(chosen)):
        before[slot], chosen[slot] = chosen[slot], False
    for slot in beams:
        chosen[slot] = True


@inlined
def end_block(state: State, cell: int) -> None:
    """Count what each UE got, and go on to the next mega block and its packets."""
    history = state.history
    throughput, delivered = history.throughput[cell], history.delivered[cell]
    for ue in range(len(throughput)):
        history.earlier_rate[cell, ue] = history.average_rate[cell, ue]
        delivered[ue] += throughput[ue]
    update_averages(state.fairness, throughput, history.average_rate[cell])
    history.index[cell] += 1
    history.gm[cell] = geometric_mean(delivered, history.index[cell])
    admit_packets(state.queues, cell, history.index[cell], state.backlog[cell])


@kernel
def begin_drops(
    cells: Ints,
    seeds: NDArray[np.uint64],
    reports: Reports,
    margins: Margins,
    queues: Queues,
    backlog: Floats,
) -> None:
    """Set what does not start at zero, in cells that are not ideal. `seeds` is for all cells."""
    for cell in cells:
        reports.key[cell] = derive(Key(seeds[cell]), REPORT_NOISE)
        queues.key[cell] = derive(Key(seeds[cell]), ARRIVALS)
        for ue in range(margins.margin_db.shape[1]):
            set_margin(margins, cell, ue, margins.first_db)
        admit_packets(queues, cell, 0, backlog[cell])


@inlined
def take_stock(state: State, cell: int) -> None:
    """Begin a mega block: find the weights, hear new reports, and see what may disturb a link."""
    history, drops, index = state.history, state.drops, state.history.index[cell]
    weigh_links(state, cell)
    hear_reports(state.predictor, state.reports, truth_of(state), drops, cell, index)
    if state.rules.adaptation == EXPECTED_RATE:
        look_out(state.outlook, state.predictor, drops, cell, index)
        last = history.chosen, history.chosen_before
        expect_company(state.outlook, state.network, drops, last, cell, state.rules.n_chains)
        follow_margins(state.outlook, state.margins, cell, drops.ue_of[cell])


@inlined
def weigh_links(state: State, cell: int) -> None:
    """Give each link its UE's weight, by the priority."""
    history, drops, n_rbls = state.history, state.drops, state.plans.links.shape[1]
    average_rate, delivered = history.average_rate[cell], history.delivered[cell]
    for link, ue in enumerate(drops.ue_of[cell]):
        backlog, waited = queue_of(state.queues, state.backlog[cell], cell, ue)
        to_come = 0.0
        if state.rules.priority == FORECAST:
            best = ue * (state.weight.shape[1] // len(delivered))  # its first link
            snr = drops.codebook_gain[cell, best, drops.pairs[cell, best, 0]]
            to_come = still_to_come(state.rules, history.index[cell], n_rbls, len(delivered), snr)
        state.weight[cell, link] = weight_of(
            state.rules.priority, average_rate[ue], delivered[ue], to_come, backlog, waited
        )


@inlined
def truth_of(state: State) -> tuple[Fading, Floats]:
    """Return what makes the true channel: the fading, and the amplitudes of the losses."""
    return state.fading, state.amplitude


@inlined
def block_of(state: State, cell: int, channel: Floats) -> Block:
    """Return the present mega block, as the inner layers read it."""
    drop = row(state.drops, cell)
    return Block(
        channel, drop.gram, drop.beam_of, drop.ue_of, state.weight[cell], state.backlog[cell]
    )


@inlined
def believe(
    state: State, cell: int, index: int, link: int, slot: int, report: Floats, belief: Floats
) -> None:
    """Write one entry of the BS's belief in mega block `index`: a guess, or else from `report`."""
    drops, source = state.drops, belief
    if not recall_guess(state.predictor, cell, link, slot, belief):
        taken, source = reported_block(state.reports, cell, slot, index), report
        write_channel(state.fading, cell, taken, link, drops.beams[cell, slot], slot, report)
        attenuate(amplitude_of(state.amplitude, cell, taken, link), link, slot, report)
        add_noise(state.reports, cell, taken, link, slot, report)
    ue, own_beam = drops.ue_of[cell, link], drops.beam_of[cell, link] == slot
    weaken(state.margins, cell, ue, own_beam, link, slot, source, belief)
    if state.rules.adaptation == EXPECTED_RATE:
        shade(state.outlook, cell, link, slot, belief)


@inner
def hear_reports(
    predictor: Predictor | None,
    reports: Reports | None,
    truth: tuple[Fading, Floats],
    drops: Drop,
    cell: int,
    index: int,
) -> None:
    """Give the predictor every report that has newly come, and let it guess the present channel."""
    if predictor is None:
        return
    drop, new = row(drops, cell), predictor.guess[cell]
    n_beams = drop.n_beams[0] if predictor.n_rbls else 0
    for batch, first in enumerate(range(0, n_beams, predictor.span)):
        taken = reported_block(reports, cell, first, index)
        for link in range(len(drop.beam_of) * (predictor.learnt[cell, batch] != taken + 1)):
            for slot in range(first, min(first + predictor.span, n_beams)):
                prefetch_past(predictor, cell, link, slot)
                write_channel(truth[0], cell, taken, link, drop.beams[slot], slot, new)
                attenuate(amplitude_of(truth[1], cell, taken, link), link, slot, new)
                add_noise(reports, cell, taken, link, slot, new)
        follow_batch(predictor, drop, cell, batch, taken, index - taken)


@inlined
def fetch_beliefs(state: State, cell: int, beams: Ints, scratch: Scratch) -> None:
    """Compute the entries that the inner layers can read with these beams, and no more.

    Exact reports are the truth, so they are kept as that.
    """
    all_beams, drops = state.rules.power == INTERFERENCE_AWARE, state.drops
    worth = state.weight[cell] if state.rules.greedy else state.rankings.link_total[cell]
    is_truth = len(scratch.truth) > 0 and are_exact(state.reports)
    report = scratch.truth if is_truth else scratch.channel
    for link, own in enumerate(drops.beam_of[cell]):
        chosen = False
        for beam in beams:
            chosen |= beam == own
        is_read = chosen and worth[link] > 0
        scratch.fetched[link] = is_read and is_truth
        if is_read:
            for place, slot in enumerate(beams):
                prefetch_channel(state.fading, cell, link, drops.beams[cell, slot], place == 0)
            for place in range(drops.n_beams[cell, 0] if all_beams else len(beams)):
                slot = place if all_beams else beams[place]
                believe(state, cell, state.history.index[cell], link, slot, report, scratch.channel)


# `now` is a cell, its present mega block, and its slots' places in the codebook.


@unless_none
def meet_truth(
    risk: Any,
    reports: Reports | None,
    air: OnAir | None,
    rules: Rules,
    truth: tuple[Fading, Floats],
    now: tuple[int, int, Ints],
    block: Block,
    plan: Plan,
    scratch: Scratch,
) -> None:
    """Find which streams of the inner layers' plan fail. None can, where the belief is true."""
    if len(scratch.truth):
        fetch_truth(reports, truth, now, plan, scratch)
        send(rules, block, scratch.truth, risk, plan, None, scratch.streams, air, now[0])


@inner
def fetch_truth(
    reports: Reports | None,
    truth: tuple[Fading, Floats],
    now: tuple[int, int, Ints],
    plan: Plan,
    scratch: Scratch,
) -> None:
    """Compute the true channel from a plan's beams to each link that it serves, and lacks it."""
    if reports is None:
        return
    cell, index, codebook_beams = now
    if len(scratch.truth):
        for rbl in range(len(plan.links)):
            for link in plan.links[rbl, : len(plan.beams)]:
                if link >= 0 and not scratch.fetched[link]:
                    scratch.fetched[link] = True
                    factor = amplitude_of(truth[1], cell, index, link)
                    for slot in plan.beams:
                        beam = codebook_beams[slot]
                        write_channel(truth[0], cell, index, link, beam, slot, scratch.truth)
                        attenuate(factor, link, slot, scratch.truth)
