"""Filling RBLs in order, while the UEs' backlogs run out."""

from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.compiled.lanes import LANES
from mmwave_gym.config import BLOCK_MS
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.workspace import Plan

BLOCK_S = BLOCK_MS / 1000
NOTHING_MBIT = 1e-9
"""Less data than this counts as none."""


@inner
def open_backlogs(block: Block, left: Floats, factor: float) -> None:
    """Write the rate that would carry `factor` times each UE's backlog in one mega block."""
    for ue in range(len(block.backlog)):
        left[ue] = factor * block.backlog[ue] / BLOCK_S


@inner
def has_data(block: Block, left: Floats, link: int) -> bool:
    """Tell whether earlier RBLs have left a link's UE anything to send."""
    return len(block.backlog) == 0 or left[block.ue_of[link]] * BLOCK_S >= NOTHING_MBIT


@inner
def charge_in_order(
    block: Block, plan: Plan, n: int, first: int, left: Floats
) -> tuple[int, float]:
    """Take the planned rates off `left`, from RBL `first` to the end of its group.

    Stops at an RBL that serves a UE with nothing left, which must be planned again. Returns the
    next RBL to plan, and Σ weight·(rate carried) before it.
    """
    end, value = min((first // LANES + 1) * LANES, len(plan.links)), 0.0
    for rbl in range(first, end):
        for link in plan.links[rbl, :n]:
            if link >= 0 and not has_data(block, left, link):
                return rbl, value
        for u, link in enumerate(plan.links[rbl, :n]):
            if link >= 0:
                carried = min(plan.rate[rbl, u], left[block.ue_of[link]])
                left[block.ue_of[link]] -= carried
                value += carried * block.weight[link]
    return end, value


@inner
def carry(
    block: Block, plan: Plan, left: Floats, throughput: Floats, arrived: Floats | None
) -> None:
    """Write each UE's throughput, and if asked what arrives of each stream [RBLs, streams]."""
    open_backlogs(block, left, 1.0)
    for ue in range(len(throughput)):
        throughput[ue] = 0.0
    for rbl in range(len(plan.links)):
        for u in range(len(plan.beams)):
            # An idle stream adds its rate of zero to some UE, which saves a branch.
            ue, rate = block.ue_of[max(plan.links[rbl, u], 0)], plan.rate[rbl, u]
            if len(block.backlog):
                rate = min(rate, left[ue])
                left[ue] -= rate
            rate = 0.0 if plan.failed[rbl, u] else rate
            throughput[ue] += rate
            if arrived is not None:
                arrived[rbl, u] = rate
