"""A local search over beams and weights, for the packets that will arrive on time."""

from typing import NamedTuple

import numpy as np

from baselines.beam_choosers import rank_beams, serve_best_set
from baselines.frame_aware import FrameAware, first_beams
from mmwave_gym.compiled.jit import Floats, Ints, inner, kernel, zeros
from mmwave_gym.config import Config
from mmwave_gym.scheduling.backlog import BLOCK_S, NOTHING_MBIT, carry
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed, with_weight
from mmwave_gym.scheduling.rules import Rules, rules_of
from mmwave_gym.scheduling.workspace import Workspace, workspace

# Chosen on validation drops of xr. A completed packet is worth 1.
_WORTH = (0.0, 1.0, 1.1)  # of an unfinished one at most, with no, one or more mega blocks to come
_REACH = (1.2, 1.5)  # in usual rooms, and more for each of those: what makes it worthless
_VISIT = 0.2  # the cost of having to choose a beam again
_COMPANY = 0.5  # the factor on that for each idle UE on the beam, whose next packet can share it
_RAISE, _RAISE_LAST, _LOWER = 1.6, 2.0, 0.75  # factors on a weight from one round to the next
_RIVALS, _ROUNDS, _LAST_ROUNDS = 4, 3, 4
_AT_LAST = (1e-3, 3.0)  # on the weight of each packet that is still unfinished: give up, or insist


class Goal(NamedTuple):
    """What the search wants. Arrays are [UEs], but the last two are [beams]. Data is in Mbit."""

    oldest: Floats
    worth: Floats
    reach: Floats
    next_reach: Floats  # that of a packet behind the oldest
    boost: Floats
    beam: Ints  # of the UE's first link
    visit: Floats
    pending: Floats  # room to sum the worth of a beam's unfinished packets


class FrameSearch(FrameAware):
    """From the beams and weights of `frame-aware`, a search for the most valuable mega block.

    The next best beams each try to replace a chosen one. On each set, a few rounds raise the
    weights of unfinished packets. Last, each that is still unfinished is given up or insisted on.

    A packet that is left unfinished is worth less, the more of it remains, and its beam has a cost
    for being chosen again. So packets on one beam tend to be sent together.
    """

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        # The paper's inner layers judge the beam sets as well, in a fraction of the time.
        self._judge = rules_of(config.replace(user_selection="coefficient", power="auto"))

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        weight, scores, usual = self._weigh(block)
        view, work = packed(with_weight(block, weight)), workspace(block, self.config.n_rf_chains)
        shared = view, self._goal(block, usual), work, zeros(3, len(weight))
        size, ranked = len(work.plan.beams), np.argsort(-scores, kind="stable")
        beams, best = np.sort(ranked[:size]), weight.copy()
        value = climb(self._judge, beams[None], best, False, *shared)
        for rival in (each for each in ranked[size : size + _RIVALS] if scores[each] > 0):
            for tried in np.sort(np.where(np.eye(size, dtype=bool), rival, beams)):
                found = climb(self._judge, tried[None], own := weight.copy(), False, *shared)
                if found > value:
                    value, beams, best = found, tried, own
        climb(self._rules, beams[None], best, True, *shared)
        return work.plan.allocation()

    def _goal(self, block: MegaBlock, usual: Floats) -> Goal:
        later, n_beams = np.maximum(self.config.packet_life - block.waited, 0), len(block.beam_gram)
        beam = first_beams(block)
        return Goal(
            block.oldest_mbit.copy(),
            np.take(_WORTH, later, mode="clip"),
            usual * (_REACH[0] + _REACH[1] * later),
            usual * (_REACH[0] + _REACH[1] * (self.config.packet_life - 1)),
            np.where(later > 0, _RAISE, _RAISE_LAST),
            beam,
            _VISIT * _COMPANY ** np.bincount(beam, block.backlog_mbit == 0, n_beams),
            np.zeros(n_beams),
        )


@kernel
def climb(
    rules: Rules,
    beams: Ints,
    best: Floats,
    is_last: bool,
    block: Block,
    goal: Goal,
    work: Workspace,
    room: Floats,
) -> float:
    """Improve the weights `best` [UEs] on the beams [1, L], and return their value.

    The last call also tries single packets, and leaves the best plan in `work`.
    """
    weight, sent, kept = room[0], room[1], room[2]
    n_ues, n_rounds, best_value = len(best), _LAST_ROUNDS if is_last else _ROUNDS, -1.0
    n_turns = n_rounds + (len(_AT_LAST) * n_ues + 1) * is_last
    for turn in range(n_turns):
        if turn == 0 or turn >= n_rounds:
            for ue in range(n_ues):
                weight[ue] = best[ue]
        if n_rounds <= turn < n_turns - 1:
            kind, one = (turn - n_rounds) // n_ues, (turn - n_rounds) % n_ues
            if not 0 < kept[one] * BLOCK_S < goal.oldest[one] - NOTHING_MBIT:
                continue
            weight[one] *= _AT_LAST[kind]
        for link, ue in enumerate(block.ue_of):
            block.weight[link] = weight[ue]
        rank_beams(rules.table, block, work.ranking, work.plan.beams)
        serve_best_set(rules, block, beams, work)
        carry(block, work.plan, work.streams.left, sent, None)
        value = _value(goal, sent)
        if value > best_value:
            best_value = value
            for ue in range(n_ues):
                best[ue], kept[ue] = weight[ue], sent[ue]
        for ue in range(n_ues):
            is_done = goal.oldest[ue] - sent[ue] * BLOCK_S < NOTHING_MBIT
            weight[ue] *= _LOWER if is_done else goal.boost[ue]
    return best_value


@inner
def _value(goal: Goal, throughput: Floats) -> float:
    """Return the packets that are completed, and the worth of the others less their beams' cost."""
    value = 0.0
    for beam in range(len(goal.pending)):
        goal.pending[beam] = 0.0
    for ue in range(len(throughput)):
        left = goal.oldest[ue] - throughput[ue] * BLOCK_S
        if left < NOTHING_MBIT:  # What goes beyond it serves the next packet.
            value += 1 - left / goal.next_reach[ue]
        else:
            goal.pending[goal.beam[ue]] += goal.worth[ue] * max(1 - left / goal.reach[ue], 0.0)
    for beam in range(len(goal.pending)):
        value += max(goal.pending[beam] - goal.visit[beam], 0.0)
    return value
