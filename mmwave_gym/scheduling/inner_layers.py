"""Everything that follows the choice of beams, in one call."""

from mmwave_gym.compiled.jit import Ints, inlined
from mmwave_gym.compiled.lanes import LANES, lane_sum
from mmwave_gym.scheduling.backlog import charge_in_order, open_backlogs
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.rates import record_group
from mmwave_gym.scheduling.rules import Rules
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
    rules: Rules, block: Block, ranking: Ranking, beams: Ints, streams: Streams, plan: Plan
) -> float:
    """Select links, precode and share power on a beam set, and return Σ weight·rate.

    `ranking` must hold the block's coefficients. The links, powers and rates go into `plan`.
    Eight RBLs are planned at once. Where a UE's data runs out among them, the later ones are
    planned again without it.
    """
    open_backlogs(block, streams.left)
    rbl, value, count, in_turns = 0, 0.0, 0, False
    while rbl < len(plan.links):
        if rbl == 0 or len(block.backlog):
            count = list_candidates(block, beams, streams.left, streams.candidates)
            in_turns = needs_turns(rules, block.ue_of, streams.candidates[:count])
        group, candidates = rbl // LANES, streams.candidates[:count]
        if in_turns:
            admit_in_turns(rules, block, ranking, group, beams, candidates, streams)
        else:
            best_of_each_beam(len(beams), ranking.coefficient[group], candidates, streams)
        worth = lane_sum(serve_links(rules, block, ranking, group, beams, streams))
        record_group(streams, rbl, len(beams), plan)
        if len(block.backlog):
            rbl, worth = charge_in_order(block, plan, len(beams), rbl, streams.left)
        else:
            rbl += LANES
        value += worth
    return value
