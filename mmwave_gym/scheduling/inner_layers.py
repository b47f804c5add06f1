"""Everything that follows the choice of beams, in one call."""

from mmwave_gym.compiled.jit import Ints, inlined, inner
from mmwave_gym.compiled.lanes import LANES, lane_sum, load, splat, store
from mmwave_gym.scheduling.adaptation import adapt_group
from mmwave_gym.scheduling.backlog import charge_in_order, open_backlogs
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.power import back_off
from mmwave_gym.scheduling.precoding import scale_precoder
from mmwave_gym.scheduling.rates import compute_rates, record_group
from mmwave_gym.scheduling.risk import Risk
from mmwave_gym.scheduling.rules import EXPECTED_RATE, THRESHOLD, Rules
from mmwave_gym.scheduling.selection import (
    admit_in_turns,
    best_of_each_beam,
    list_candidates,
    needs_turns,
    serve_links,
)
from mmwave_gym.scheduling.workspace import Plan, Ranking, Streams


@inlined
def run_inner_layers(
    rules: Rules,
    block: Block,
    ranking: Ranking,
    risk: Risk | None,
    beams: Ints,
    streams: Streams,
    plan: Plan,
) -> float:
    """Select links, precode and share power on a beam set, and return Σ weight·rate.

    `ranking` must hold the block's coefficients. The links, powers and rates go into `plan`.
    Eight RBLs are planned at once. Where a UE's data runs out among them, the later ones are
    planned again without it. A beam with nothing to send changes no gain, so it is left out.

    With `expected-rate`, RBLs that nobody needs go round the UEs again, for a safer MCS.
    """
    headroom = _headroom(rules, risk)
    open_backlogs(block, streams.left, max(headroom, 1.0))
    rbl, value, count, n_busy, in_turns, is_first_lap = 0, 0.0, 0, 0, False, True
    while rbl < len(plan.links):
        if rbl == 0 or len(block.backlog):
            count, n_busy = list_candidates(block, beams, streams)
            if headroom and not count:
                open_backlogs(block, streams.left, headroom)
                count, n_busy = list_candidates(block, beams, streams)
                is_first_lap = False
            in_turns = needs_turns(rules, block.ue_of, streams.candidates[:count])
        group, candidates, busy = rbl // LANES, streams.candidates[:count], streams.busy[:n_busy]
        if in_turns:
            admit_in_turns(rules, block, ranking, group, busy, candidates, streams)
        else:
            best_of_each_beam(n_busy, ranking.coefficient[group], candidates, streams)
        worth = lane_sum(serve_links(rules, block, ranking, group, busy, streams))
        if rules.backs_off:
            back_off(ranking.backoff, n_busy, streams)
            worth = lane_sum(compute_rates(rules, n_busy, streams))
        if len(block.backlog) and rules.adaptation != THRESHOLD:
            _foresee_rates(rules, block, risk, group, busy, streams)
        if n_busy < len(beams):
            _add_idle_streams(beams, n_busy, streams)
        record_group(streams, rbl, len(beams), plan)
        if len(block.backlog):
            rbl, worth = charge_in_order(block, plan, len(beams), rbl, streams.left)
        else:
            rbl += LANES
        value += worth if is_first_lap else 0.0
    return value


@inner
def _add_idle_streams(beams: Ints, n_busy: int, streams: Streams) -> None:
    """Move the busy beams' links, powers and rates to their places among all the chosen beams."""
    for u in range(len(beams) - 1, -1, -1):
        is_busy = n_busy > 0 and streams.busy[n_busy - 1] == beams[u]
        n_busy -= is_busy
        store(streams.link, u, load(streams.link, n_busy) if is_busy else splat(-1.0))
        store(streams.power, u, load(streams.power, n_busy) if is_busy else splat(0.0))
        store(streams.rate, u, load(streams.rate, n_busy) if is_busy else splat(0.0))


@inner
def _headroom(rules: Rules, risk: Risk | None) -> float:
    """Return the factor on each backlog under `expected-rate`, and else 0."""
    if risk is None:
        return 0.0
    return risk.law.headroom if rules.adaptation == EXPECTED_RATE and len(risk.terms) else 0.0


@inner
def _foresee_rates(
    rules: Rules, block: Block, risk: Risk | None, group: int, beams: Ints, streams: Streams
) -> None:
    """With queues, take the rates that link adaptation will send, or packets would stay short."""
    if risk is None:
        return
    if len(risk.terms):
        scale_precoder(rules.zero_forcing, len(beams), streams)
        adapt_group(rules, block, risk, group, beams, streams)
