"""Writing a row for each link, in compiled code. `layout.py` says what each number means."""

import math

from mmwave_gym.cell.prediction import Predictor
from mmwave_gym.cell.queues import DUE, FRONT, ON_TIME, WAITED, Queues
from mmwave_gym.cell.state import State
from mmwave_gym.compiled.elementary import log
from mmwave_gym.compiled.jit import Floats, inner, kernel, row
from mmwave_gym.compiled.lanes import (
    LANES,
    lane_max,
    lane_sum,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from mmwave_gym.envs.observations.layout import LIMIT, LINK, N_LINK_COLUMNS, Singles
from mmwave_gym.envs.observations.slots import SlotRows, clip, trust_columns
from mmwave_gym.radio.mcs import mcs_rate
from mmwave_gym.scheduling.backlog import BLOCK_S


@kernel
def observe_links(state: State, rows: SlotRows, links: Singles, room: Floats) -> None:
    """Write links [cells, links, width], which come as zeros, after the slots' rows.

    `room` is [LANES]. Without it, the compiler would take each lane's logarithm by itself.
    """
    history, n_rbls, n_slots = state.history, rows.n_rbls, rows.leader.shape[1]
    by_rbl = N_LINK_COLUMNS + 2 * n_slots
    for cell in range(len(links)):
        drop, ranking, weight = (
            row(state.drops, cell),
            row(state.rankings, cell),
            state.weight[cell],
        )
        heaviest, largest, best = 1e-300, 1e-300, splat(1e-300)
        for link in range(len(weight)):
            heaviest, largest = max(heaviest, weight[link]), max(largest, ranking.link_total[link])
            for group in range(len(ranking.gain)):
                best = maximum(load(ranking.coefficient, group, link), best)
        scale, index = 1 / lane_max(best), history.index[cell]
        for link, ue in enumerate(drop.ue_of):
            seen, slot, snr, rate = links[cell, link], drop.beam_of[link], splat(0.0), splat(0.0)
            for group in range(len(ranking.gain)):
                gain = load(ranking.gain, group, link)
                snr, rate = snr + gain, rate + mcs_rate(state.rules.table, gain)
                store(room, minimum(log(1.0 + gain) * 0.2, LIMIT))
                for place in range(min(LANES, n_rbls - group * LANES)):
                    column = by_rbl + group * LANES + place
                    seen[column] = room[place]
                    seen[column + n_rbls] = ranking.coefficient[group, link, place] * scale
            mean_rate = (history.delivered[cell, ue] + state.fairness.initial_rate) / (index + 1)
            if weight[link] > 0:
                seen[LINK.has_data] = 1.0
                seen[LINK.log_weight] = clip(math.log(weight[link] / heaviest) / 2)
            seen[LINK.relative_coefficient] = clip(ranking.link_total[link] / largest)
            seen[LINK.leads] = rows.leader[cell, slot] == link
            seen[LINK.rate_alone] = clip(math.log(1 + lane_sum(rate) / 50) / 2)
            seen[LINK.log_average_rate] = clip(math.log(history.average_rate[cell, ue] / 50) / 2)
            seen[LINK.log_mean_rate] = clip(math.log(mean_rate / 50) / 2)
            seen[LINK.throughput] = clip(math.log(1 + history.throughput[cell, ue] / 50) / 2)
            seen[LINK.snr] = clip(math.log(1 + lane_sum(snr) / n_rbls) / 5)
            seen[LINK.mean_snr] = clip(math.log(1 + drop.codebook_gain[link, drop.beams[slot]]) / 5)
            seen[LINK.chosen_last] = history.chosen[cell, slot]
            seen[LINK.time] = clip(index / rows.n_blocks)
            trust = trust_columns(state.reports, state.margins, cell, index, slot, ue)
            seen[LINK.report_age], seen[LINK.margin], seen[LINK.failures] = trust
            _observe_error(state.predictor, cell, link, slot, seen)
            _observe_queue(state.queues, state.backlog[cell], cell, ue, lane_sum(rate), seen)
            seen[N_LINK_COLUMNS + slot] = 1.0
            for other in range(n_slots):
                seen[N_LINK_COLUMNS + n_slots + other] = rows.leakage[cell, link, other]


@inner
def _observe_error(
    predictor: Predictor | None, cell: int, link: int, slot: int, seen: Singles
) -> None:
    if predictor is None:
        return
    if predictor.n_rbls:
        seen[LINK.error] = clip(math.log(1 + predictor.error[cell, link, slot]) / 5)


@inner
def _observe_queue(
    queues: Queues | None, backlog: Floats, cell: int, ue: int, rate_alone: float, seen: Singles
) -> None:
    if queues is None:
        return
    if len(backlog):
        counts, blocks = queues.counts[cell, ue], 4 / BLOCK_S / max(rate_alone, 1e-9)
        oldest = queues.left[cell, ue, counts[FRONT] % queues.left.shape[2]] * (backlog[ue] > 0)
        seen[LINK.backlog] = clip(math.log(1 + backlog[ue] * blocks) / 2)
        seen[LINK.oldest] = clip(math.log(1 + oldest * blocks) / 2)
        seen[LINK.waited] = counts[WAITED] / queues.life
        seen[LINK.missed] = (counts[DUE] - counts[ON_TIME]) / max(counts[DUE], 1)
