"""Our scheduler for packets with deadlines, where reports are late and beams go stale."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from baselines.beam_choosers import rank_beams, serve_best_set, with_rival
from baselines.frame_aware import FrameAware, beam_scores, first_beams
from baselines.sticky import keep_apart
from mmwave_gym.compiled.jit import Floats, Ints, inner, kernel
from mmwave_gym.scheduling.backlog import BLOCK_S, NOTHING_MBIT
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed
from mmwave_gym.scheduling.reception import send
from mmwave_gym.scheduling.risk import FAILURES
from mmwave_gym.scheduling.rules import Rules
from mmwave_gym.scheduling.workspace import Workspace, workspace


class Constants(NamedTuple):
    """Found by evolution strategies on validation drops of headset.

    A UE's room is what a whole mega block would carry for it.
    """

    # A packet is given up if it needs more than this many times the room in the time that it has.
    reach: float = 2.4
    # Its weight has these factors, and falls with these powers.
    per_later: float = 0.79  # for each mega block that it has after this one
    if_fresh: float = 1.3  # if its beam's report is as fresh as any can be
    of_now: float = 0.59  # of the present room
    of_usual: float = 0.065  # of the room at the long-term gain
    of_size: float = 0.085  # of what is left of it
    # RBLs are planned for its backlog times these factors.
    headroom: float = 0.74
    headroom_if_stale: float = 1.3
    headroom_if_last: float = 1.5
    # A beam's score.
    company: float = 0.4  # how much its other links count, beside its best
    loyalty: float = 1.85  # the factor on a fresh beam
    shyness: float = 0.18  # how much leakage that cannot be predicted counts against a further beam
    # The value of a mega block, in which a completed packet counts 1.
    frailty: float = 0.29  # a packet is whole with the chance exp(-frailty · expected failures)
    worth_on: float = 0.75  # of an unfinished packet at most, if its beam stays fresh
    worth_off: float = 0.61  # and if it does not
    worth_early: float = 1.09  # the factor on both, with more than one mega block to come
    span: float = 0.82  # the usual rooms for each of those, at which the packet is worthless
    visit_on: float = 0.014  # the cost of having to choose a beam again
    visit_off: float = 0.19
    warmth: float = 0.011  # of a fresh beam, to each UE on it that will get a new packet
    habit: float = 0.028  # of keeping a beam, whose run of reports the predictor needs


C = Constants()
_RIVALS = 4
# Factors on one UE's weight and backlog. The first pair keeps both.
_TRIES = np.array([[1, 1], [0, 1], [3, 1], [1 / 3, 1], [1, 2.5], [1, 0.6]])


class Goal(NamedTuple):
    """What the search wants. Arrays are [UEs], but the last is [beams]. Data is in Mbit."""

    constants: Constants
    backlog: Floats
    oldest: Floats
    worth: Floats
    reach: Floats
    next_reach: Floats  # that of a packet behind the oldest
    beam: Ints  # of the UE's first link
    sums: Floats  # [3, UEs]: room for each one's data, streams and expected failures
    fresh: Floats


class FrameRobust(FrameAware):
    """A search for the most packets on time, by the chances that `expected-rate` gives each stream.

    1. Weights know each packet's deadline and size, and give up on those that cannot arrive.
    2. Beams are first chosen as `sticky` would: fresh ones are kept, and leaky pairs kept apart.
    3. The next best beams each try to replace a chosen one.
    4. Each UE that is served is tried with no, less and more weight, and with fewer and more RBLs.
    """

    own_layers: ClassVar = {"user_selection": "coefficient", "power": "water-filling"}
    predicts = True

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        self.check_block(block)
        work, (aims, scores, goal) = workspace(block, self.config.n_rf_chains), self._aim(block)
        view, size = packed(block), len(work.plan.beams)
        view = view._replace(weight=view.weight.copy(), backlog=goal.backlog.copy())

        def best_of(sets: Ints, tries: Floats) -> int:
            return try_plans(self._rules, view, goal, sets, tries, work)

        on_beam = block.beam_of[:, None] == np.arange(len(scores))
        leader = np.where(on_beam, aims[0, block.ue_of, None], -1).argmax(axis=0)
        own = block.mean_gain[leader, block.beam_of[leader]]
        beams = keep_apart(scores, block.error[leader], own, C.shyness, size)
        ranked = [x for x in np.argsort(-scores, kind="stable") if x not in beams and scores[x] > 0]
        for rival in ranked[:_RIVALS]:
            sets = with_rival(beams, rival)
            beams = sets[best_of(sets, aims[None])]
        served = np.unique(block.ue_of[on_beam[:, beams].any(axis=1)])
        for ue in served[aims[0, served] > 0]:
            tries = np.repeat(aims[None], len(_TRIES), axis=0)
            tries[:, :, ue] *= _TRIES
            aims = tries[best_of(beams[None], tries)]
        best_of(beams[None], aims[None])
        return work.plan.allocation()

    def _aim(self, block: MegaBlock) -> tuple[Floats, Floats, Goal]:
        """Return the weights and backlogs to plan with [2, UEs], the beams' scores and the goal."""
        by_link, now, usual = self._rooms(block)
        life, oldest = self.config.packet_life, block.oldest_mbit
        later, beam = np.maximum(life - block.waited, 0), first_beams(block)
        fresh = block.report_age <= self.config.report_delay
        weight = (oldest > 0) & (oldest < C.reach * (now + later * usual))
        weight = weight * C.per_later ** (2 * later / max(life - 1, 1)) * C.if_fresh ** fresh[beam]
        weight /= now**C.of_now * usual**C.of_usual * (oldest + 0.01 * usual) ** C.of_size
        room = C.headroom * C.headroom_if_stale ** ~fresh[beam] * C.headroom_if_last ** (later == 0)
        scores = beam_scores(block, weight, by_link, C.company)
        goal = Goal(
            C,
            block.backlog_mbit.copy(),
            oldest.copy(),
            (later > 0) * C.worth_early ** (later > 1),
            C.span * usual * np.maximum(later, 1),
            C.span * usual * life,
            beam,
            np.zeros((3, len(now))),
            fresh.astype(float),
        )
        # With no data to send, a fresh beam is still the one to keep.
        scores = (scores + 1e-30 * fresh) * C.loyalty**fresh
        return np.array([weight, room * block.backlog_mbit]), scores, goal


@kernel
def try_plans(
    rules: Rules, block: Block, goal: Goal, sets: Ints, tries: Floats, work: Workspace
) -> int:
    """Return the best of beam sets [sets, L], or of weights and backlogs [tries, 2, UEs].

    One of the two has a single row. The last plan is left in `work`.
    """
    best, best_value = 0, -math.inf
    for turn in range(max(len(sets), len(tries))):
        aims, row = tries[turn % len(tries)], turn % len(sets)
        for link, ue in enumerate(block.ue_of):
            block.weight[link], block.backlog[ue] = aims[0, ue], aims[1, ue]
        if turn < len(tries):
            rank_beams(rules.table, block, work.ranking, work.plan.beams)
        serve_best_set(rules, block, sets[row : row + 1], work)
        for ue in range(len(goal.backlog)):
            block.backlog[ue] = goal.backlog[ue]
        send(rules, block, block.channel[:0], work.risk, work.plan, None, work.streams, None, 0)
        value = _value(block, goal, work)
        if value > best_value:
            best, best_value = turn, value
    return best


@inner
def _value(block: Block, goal: Goal, work: Workspace) -> float:
    """Return the packets that a plan is expected to complete, and the worth of what it leaves."""
    plan, c, value = work.plan, goal.constants, 0.0
    sent, n_streams, failures = goal.sums[0], goal.sums[1], goal.sums[2]
    for ue in range(len(sent)):
        sent[ue], n_streams[ue], failures[ue] = 0.0, 0.0, 0.0
    for rbl in range(len(plan.links)):
        for u in range(len(plan.beams)):
            ue = block.ue_of[max(plan.links[rbl, u], 0)]
            sent[ue] += plan.rate[rbl, u] * BLOCK_S
            n_streams[ue] += plan.rate[rbl, u] > 0
    for link in range(len(work.risk.terms)):
        failures[block.ue_of[link]] += work.risk.terms[link, FAILURES]
    for beam in range(len(goal.fresh)):
        is_on, pending = False, 0.0
        for chosen in plan.beams:
            is_on |= chosen == beam
        for ue in range(len(sent)):
            if goal.beam[ue] != beam:
                continue
            oldest, whole = goal.oldest[ue], 1.0
            if oldest > 0:
                kept = 1 - failures[ue] / max(n_streams[ue], 1.0)
                whole = math.exp(-c.frailty * failures[ue]) * (oldest - sent[ue] < NOTHING_MBIT)
                beyond = max(min(sent[ue], goal.backlog[ue]) - oldest, 0.0) * kept
                value += whole + beyond / goal.next_reach[ue]
                left = oldest - min(sent[ue], oldest) * kept
                pending += (1 - whole) * goal.worth[ue] * max(1 - left / goal.reach[ue], 0.0)
            value += c.warmth * whole * is_on
        worth, visit = (c.worth_on, c.visit_on) if is_on else (c.worth_off, c.visit_off)
        value += max(worth * pending - visit, 0.0) + c.habit * goal.fresh[beam] * is_on
    return value
