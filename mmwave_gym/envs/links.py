"""Writing a row for each link, in compiled code. `observation.py` says what each number means."""

import math

from mmwave_gym.cell.prediction import Predictor
from mmwave_gym.cell.queues import DUE, FRONT, ON_TIME, WAITED, Queues
from mmwave_gym.cell.state import State
from mmwave_gym.compiled.elementary import log
from mmwave_gym.compiled.jit import Floats, inner, kernel, row
from mmwave_gym.compiled.lanes import LANES, lane, lane_max, lane_sum, load, maximum, splat
from mmwave_gym.envs.observation import N_LINK_COLUMNS, Singles
from mmwave_gym.envs.slots import SlotRows, clip, trust_columns
from mmwave_gym.radio.mcs import mcs_rate
from mmwave_gym.scheduling.backlog import BLOCK_S

_ALWAYS = 12  # the columns that every cell fills; the ideal one leaves the others at zero


@kernel
def observe_links(state: State, rows: SlotRows, links: Singles) -> None:
    """Write links [cells, links, width], which come as zeros, after the slots' rows."""
    history, n_rbls, n_slots = state.history, rows.n_rbls, rows.leader.shape[1]
    by_rbl = N_LINK_COLUMNS + 2 * n_slots
    for cell in range(len(links)):
        drop, trial, weight = row(state.drops, cell), row(state.trials, cell), state.weight[cell]
        heaviest, largest, best = 1e-300, 1e-300, splat(1e-300)
        for link in range(len(weight)):
            heaviest, largest = max(heaviest, weight[link]), max(largest, trial.link_total[link])
            for group in range(len(trial.gain)):
                best = maximum(load(trial.coefficient, group, link), best)
        scale, index = 1 / lane_max(best), history.index[cell]
        for link, ue in enumerate(drop.ue_of):
            seen, slot, snr, rate = links[cell, link], drop.beam_of[link], splat(0.0), splat(0.0)
            for group in range(len(trial.gain)):
                gain = load(trial.gain, group, link)
                snr, rate = snr + gain, rate + mcs_rate(state.rules.table, gain)
                scaled = log(1.0 + gain) * 0.2
                for place in range(min(LANES, n_rbls - group * LANES)):
                    column = by_rbl + group * LANES + place
                    seen[column] = clip(lane(scaled, place))
                    seen[column + n_rbls] = trial.coefficient[group, link, place] * scale
            mean_rate = (history.delivered[cell, ue] + state.fairness.initial_rate) / (index + 1)
            columns = (
                1.0 if weight[link] > 0 else 0.0,
                math.log(weight[link] / heaviest) / 2 if weight[link] > 0 else 0.0,
                trial.link_total[link] / largest,
                1.0 if rows.leader[cell, slot] == link else 0.0,
                math.log(1 + lane_sum(rate) / 50) / 2,
                math.log(history.average_rate[cell, ue] / 50) / 2,
                math.log(mean_rate / 50) / 2,
                math.log(1 + history.throughput[cell, ue] / 50) / 2,
                math.log(1 + lane_sum(snr) / n_rbls) / 5,
                math.log(1 + drop.codebook_gain[link, drop.beams[slot]]) / 5,
                1.0 if history.chosen[cell, slot] else 0.0,
                index / rows.n_blocks,
            )
            for column in range(_ALWAYS):
                seen[column] = clip(columns[column])
            more = seen[_ALWAYS:]
            trust = trust_columns(state.reports, state.margins, cell, index, slot, ue)
            more[0], more[1], more[2] = trust
            _observe_error(state.predictor, cell, link, slot, more)
            _observe_queue(state.queues, state.backlog[cell], cell, ue, lane_sum(rate), more)
            seen[N_LINK_COLUMNS + slot] = 1.0
            for other in range(n_slots):
                seen[N_LINK_COLUMNS + n_slots + other] = rows.leakage[cell, link, other]


@inner
def _observe_error(
    predictor: Predictor | None, cell: int, link: int, slot: int, more: Singles
) -> None:
    if predictor is None:
        return
    if predictor.n_rbls:
        more[3] = clip(math.log(1 + predictor.error[cell, link, slot]) / 5)


@inner
def _observe_queue(
    queues: Queues | None, backlog: Floats, cell: int, ue: int, rate_alone: float, more: Singles
) -> None:
    if queues is None:
        return
    if len(backlog):
        counts, blocks = queues.counts[cell, ue], 4 / BLOCK_S / max(rate_alone, 1e-9)
        oldest = queues.left[cell, ue, counts[FRONT] % queues.left.shape[2]] * (backlog[ue] > 0)
        more[4] = clip(math.log(1 + backlog[ue] * blocks) / 2)
        more[5] = clip(math.log(1 + oldest * blocks) / 2)
        more[6] = counts[WAITED] / queues.life
        more[7] = (counts[DUE] - counts[ON_TIME]) / max(counts[DUE], 1)
