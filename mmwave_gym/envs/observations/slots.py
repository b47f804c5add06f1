"""Writing a row for each slot, in compiled code. `layout.py` says what each number means."""

import math
from typing import NamedTuple

import numpy as np

from mmwave_gym.cell.margins import Margins
from mmwave_gym.cell.queues import Queues, queue_of
from mmwave_gym.cell.reports import Reports
from mmwave_gym.cell.state import State
from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner, row, zeros
from mmwave_gym.compiled.lanes import abs2, lane_sum, load_complex, splat
from mmwave_gym.config import Config
from mmwave_gym.envs.observations.layout import CELL, LIMIT, SLOT, Layout, Singles
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.mcs import mcs_rate
from mmwave_gym.scheduling.backlog import BLOCK_S


class SlotRows(NamedTuple):
    """Each cell's default observation."""

    n_rbls: int
    n_blocks: int
    n_columns: int  # before a row's leakage
    flat: Singles  # [cells, size]: the observation
    leakage: Singles  # [cells, links, slots]: each link's row, which lasts for the drop
    leader: Ints  # [cells, slots]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "SlotRows":
        """Make room for many cells."""
        slots, layout = config.n_slots, Layout.of(config)
        return cls(
            config.n_rbls,
            config.n_blocks,
            layout.n_columns,
            flat=zeros(n_cells, layout.size, dtype=np.float32),
            leakage=zeros(n_cells, config.n_links, slots, dtype=np.float32),
            leader=zeros(n_cells, slots, dtype=np.int64),
        )


@inner
def clip(value: float) -> float:
    """Keep a number inside the observation's box."""
    return min(max(value, -LIMIT), LIMIT)


@inner
def scale_leakage(drop: Drop, leakage: Singles) -> None:
    """Write every link's leakage row [links, slots], once for a drop."""
    for link in range(leakage.shape[0]):
        for slot in range(leakage.shape[1]):
            leakage[link, slot] = 0.0
            if slot < drop.n_beams[0] and slot != drop.beam_of[link]:
                gain = drop.codebook_gain[link, drop.beams[slot]]
                leakage[link, slot] = clip(math.log(1 + gain) / 5)


@inner
def find_leaders(beam_of: Ints, link_total: Floats, weight: Floats, leader: Ints) -> None:
    """Write each slot's leading link, or -1 for an empty slot. A link with data wins a tie."""
    for slot in range(len(leader)):
        leader[slot] = -1
    for link in range(len(beam_of)):
        present = leader[beam_of[link]]
        if (
            present < 0
            or link_total[link] > link_total[present]
            or weight[present] == 0 < weight[link]
        ):
            leader[beam_of[link]] = link


@inlined
def observe(state: State, cell: int, channel: Floats, rows: SlotRows) -> None:
    """Write a cell's observation, after `show_coefficients`."""
    drop, ranking, history = row(state.drops, cell), row(state.rankings, cell), state.history
    leader, index = rows.leader[cell], history.index[cell]
    find_leaders(drop.beam_of, ranking.link_total, state.weight[cell], leader)
    width = rows.n_columns + len(leader)
    largest = 1e-300
    for total in ranking.beam_total:
        largest = max(largest, total)
    for slot, link in enumerate(leader):
        seen = rows.flat[cell, slot * width : (slot + 1) * width]
        if link < 0:
            for column in range(width):
                seen[column] = 0.0
            continue
        ue = drop.ue_of[link]
        mean_rate = (history.delivered[cell, ue] + state.fairness.initial_rate) / (index + 1)
        snr, rate, inverse = splat(0.0), splat(0.0), 1 / history.average_rate[cell, ue]
        for group in range(len(channel)):
            gain = abs2(load_complex(channel, group, link, slot))
            snr, rate = snr + gain, rate + mcs_rate(state.rules.table, gain)
        seen[SLOT.in_use] = 1.0
        seen[SLOT.log_coefficient] = clip(math.log(1 + ranking.beam_total[slot]) / 2)
        seen[SLOT.relative_coefficient] = clip(ranking.beam_total[slot] / largest)
        seen[SLOT.time] = clip(index / rows.n_blocks)
        seen[SLOT.rate_alone] = clip(math.log(1 + lane_sum(rate) * inverse) / 2)
        seen[SLOT.log_average_rate] = clip(-math.log(50 * inverse) / 2)
        seen[SLOT.snr] = clip(math.log(1 + lane_sum(snr) / rows.n_rbls) / 5)
        seen[SLOT.average_over_mean] = clip(-math.log(inverse * mean_rate))
        for other in range(len(leader)):
            seen[rows.n_columns + other] = rows.leakage[cell, link, other]
        observe_reports(state.reports, state.margins, cell, index, slot, ue, seen)
        observe_queue(state.queues, drop, state.backlog[cell], cell, link, lane_sum(rate), seen)
    observe_cell(state.margins, state.backlog[cell], cell, rows.flat[cell, len(leader) * width :])


@inner
def observe_reports(
    reports: Reports | None,
    margins: Margins | None,
    cell: int,
    index: int,
    slot: int,
    ue: int,
    seen: Singles,
) -> None:
    """Write a slot's wide columns from `report_age` to `failures`."""
    if reports is None:
        return
    ring = reports.chosen[cell]
    trust = trust_columns(reports, margins, cell, index, slot, ue)
    seen[SLOT.report_age], seen[SLOT.margin], seen[SLOT.failures] = trust
    seen[SLOT.chosen_last] = ring[(index - 1) % len(ring), slot]


@inner
def trust_columns(
    reports: Reports | None, margins: Margins | None, cell: int, index: int, slot: int, ue: int
) -> tuple[float, float, float]:
    """Return the columns `report_age`, `margin` and `failures`, which are 0 in the ideal cell."""
    if reports is None:
        return 0.0, 0.0, 0.0
    if margins is None:
        return 0.0, 0.0, 0.0
    age = clip(math.log(1 + index - reports.held[cell, slot]) / 2)
    return age, margins.margin_db[cell, ue] / 10, margins.recent[cell, ue]


@inner
def observe_queue(
    queues: Queues | None,
    drop: Drop,
    backlog: Floats,
    cell: int,
    link: int,
    rate_alone: float,
    seen: Singles,
) -> None:
    """Write a slot's wide columns from `mean_snr` on. `link` leads it, with a rate in Mbit/s."""
    if queues is None:
        return
    slot = drop.beam_of[link]
    seen[SLOT.mean_snr] = clip(math.log(1 + drop.codebook_gain[link, drop.beams[slot]]) / 5)
    if len(backlog):
        own, waited = queue_of(queues, backlog, cell, drop.ue_of[link])
        total = 0.0
        for other in range(len(drop.beam_of)):
            total += backlog[drop.ue_of[other]] * (drop.beam_of[other] == slot)
        seen[SLOT.backlog] = clip(math.log(1 + 4 * own / BLOCK_S / max(rate_alone, 1e-9)) / 2)
        seen[SLOT.waited] = waited / queues.life
        seen[SLOT.beam_backlog] = clip(math.log(1 + total / 0.25) / 2)


@inner
def observe_cell(margins: Margins | None, backlog: Floats, cell: int, last: Singles) -> None:
    """Write the two numbers that end a wide observation."""
    if margins is None:
        return
    busy, streams, failures = 0, 0, 0
    for amount in backlog:
        busy += amount > 0
    for ue in range(margins.streams.shape[1]):
        streams += margins.streams[cell, ue]
        failures += margins.failures[cell, ue]
    last[CELL.busy] = busy / max(len(backlog), 1)
    last[CELL.cell_failures] = failures / max(streams, 1)
