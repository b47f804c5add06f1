"""The controls beside the beams: how an agent's numbers steer or replace the inner layers.

Weights and margins act first, and the coefficients are computed again with them. Then the beams
are chosen. The numbers for users then stand in for the coefficients, by which links are selected.
"""

import math
from typing import NamedTuple

from mmwave_gym.cell.margins import Margins, set_margin
from mmwave_gym.compiled.elementary import exp
from mmwave_gym.compiled.jit import Floats, Ints, inner
from mmwave_gym.compiled.lanes import LANES, load, store
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.coefficients import weigh_gains
from mmwave_gym.scheduling.workspace import Ranking

FACTOR = 100.0  # on a weight or a share of power, at an action of 1
MARGIN_DB = 10.0  # added at an action of 1
BACKOFF_DB = 30.0  # taken off a stream's power at an action of 1


class Steering(NamedTuple):
    """Where each control's numbers start in an action, or -1 if the agent lacks that control."""

    beams: int
    weights: int
    margins: int
    users: int
    power: int
    backoff: int


@inner
def _boxed(number: float) -> float:
    return min(max(number, -1.0), 1.0)


@inner
def steer_coefficients(
    table: McsTable, at: Steering, action: Floats, block: Block, ranking: Ranking
) -> None:
    """Apply the action's weights and margins to the block's weights and its coefficients."""
    for link, ue in enumerate(block.ue_of):
        if at.weights >= 0:
            number = _boxed(action[at.weights + ue])
            block.weight[link] *= FACTOR**number if number > -1 else 0.0
        if at.margins >= 0:
            factor = 10.0 ** (_boxed(action[at.margins + ue]) * MARGIN_DB / -10)
            for group in range(len(ranking.gain)):
                store(ranking.gain, group, link, load(ranking.gain, group, link) * factor)
    weigh_gains(table, block, ranking)


@inner
def shift_margins(margins: Margins | None, cell: int, start: int, action: Floats) -> None:
    """Weaken the belief by the action's margins too. The outer loop does not see them."""
    if margins is None:
        return
    for ue in range(margins.margin_db.shape[1]):
        margins.amplitude[cell, ue] *= 10.0 ** (_boxed(action[start + ue]) * MARGIN_DB / -20)


@inner
def restore_margins(margins: Margins | None, cell: int) -> None:
    """Undo `shift_margins`, once the mega block is sent."""
    if margins is None:
        return
    for ue in range(margins.margin_db.shape[1]):
        set_margin(margins, cell, ue, margins.margin_db[cell, ue])


@inner
def steer_backoff(start: int, action: Floats, ue_of: Ints, backoff: Floats) -> None:
    """Write the factor on each link's power."""
    for link, ue in enumerate(ue_of):
        backoff[link] = 10.0 ** (max(_boxed(action[start + ue]), 0.0) * BACKOFF_DB / -10)


@inner
def steer_rbls(at: Steering, action: Floats, n_rbls: int, ranking: Ranking) -> None:
    """Put the action's numbers for users and power, each [RBLs, links], where the layers read."""
    n_links = len(ranking.link_total)
    for link in range(n_links):
        if at.users >= 0:
            ranking.link_total[link] = 0.0
            for rbl in range(n_rbls):
                number = max(_boxed(action[at.users + rbl * n_links + link]), 0.0)
                ranking.coefficient[rbl // LANES, link, rbl % LANES] = number
                ranking.link_total[link] += number
        if at.power >= 0:
            for rbl in range(len(ranking.share) * LANES):
                number = _boxed(action[at.power + min(rbl, n_rbls - 1) * n_links + link])
                ranking.share[rbl // LANES, link, rbl % LANES] = number * math.log(FACTOR)
            for group in range(len(ranking.share)):
                store(ranking.share, group, link, exp(load(ranking.share, group, link)))
