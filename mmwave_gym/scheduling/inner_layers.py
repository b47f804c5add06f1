"""Everything that follows the choice of beams, in one call."""

from mmwave_gym.compiled.jit import Ints, inlined
from mmwave_gym.compiled.lanes import lane_sum
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.rates import record_group
from mmwave_gym.scheduling.rules import Rules
from mmwave_gym.scheduling.selection import list_candidates, select_links, serve_links
from mmwave_gym.scheduling.workspace import Plan, Streams, Trial


@inlined
def run_inner_layers(
    rules: Rules, block: Block, trial: Trial, beams: Ints, streams: Streams, plan: Plan
) -> float:
    """Select links, precode and share power on a beam set, and return Σ weight·rate.

    `trial` must hold the block's coefficients. The links, powers and rates go into `plan`.
    """
    candidates = streams.candidates[: list_candidates(block.beam_of, beams, streams.candidates)]
    value = 0.0
    for group in range(len(block.channel)):
        select_links(rules, block, trial, group, beams, candidates, streams)
        value += lane_sum(serve_links(rules, block, trial, group, beams, streams))
        record_group(streams, group, len(beams), plan)
    return value
