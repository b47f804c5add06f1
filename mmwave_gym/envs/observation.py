"""What the agent sees: a row for each beam slot, flattened into one float32 vector."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from mmwave_gym.cell.state import State
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner, row, zeros
from mmwave_gym.compiled.lanes import abs2, lane_sum, load_complex, splat
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.mcs import mcs_rate

Singles = NDArray[np.float32]
LIMIT = 5.0


class Observation(NamedTuple):
    """An observation's parts. Each is [..., slots], but `leakage` is [..., slots, slots].

    Those from `rate_alone` on are about the slot's leading link: the one whose coefficient, summed
    over RBLs, is highest. R is its UE's average rate in Mbit/s. An empty slot is all zeros, and
    every value is clipped to ±5.

    Attributes:
        in_use: 1 if the slot holds a preferred beam.
        log_coefficient: ln(1 + the beam's coefficient) / 2.
        relative_coefficient: The beam's coefficient over the largest.
        time: The share of the drop's mega blocks that have passed.
        rate_alone: ln(1 + its throughput if it were served alone, over R) / 2.
        log_average_rate: ln(R / 50) / 2.
        snr: ln(1 + its SNR at full power, averaged over this block's RBLs) / 5.
        average_over_mean: ln(R / its mean throughput so far). The mean counts the initial R as
            one mega block, so that it is never zero.
        leakage: [i, j] is ln(1 + the long-term SNR from slot j's beam at slot i's link) / 5, and
            0 where i = j.
    """

    in_use: Any
    log_coefficient: Any
    relative_coefficient: Any
    time: Any
    rate_alone: Any
    log_average_rate: Any
    snr: Any
    average_over_mean: Any
    leakage: Any


N_FEATURES = len(Observation._fields) - 1
RELATIVE_COEFFICIENT = Observation._fields.index("relative_coefficient")


def observation_space(config: Config) -> Box:
    """Return the space of one cell's observations."""
    return Box(-LIMIT, LIMIT, (config.n_slots * (N_FEATURES + config.n_slots),), np.float32)


def split_observation(observation: Any) -> Observation:
    """Name the parts of an observation, or of a batch. It may be an array or a torch tensor."""
    if not hasattr(observation, "reshape"):
        observation = np.asarray(observation)
    *batch, size = observation.shape or (0,)
    n_slots = math.isqrt(size + N_FEATURES**2 // 4) - N_FEATURES // 2
    if n_slots < 1 or n_slots * (N_FEATURES + n_slots) != size:
        raise InputError(
            f"observation must have slots * ({N_FEATURES} + slots) entries on its last axis, "
            f"not {size}."
        )
    rows = observation.reshape(*batch, n_slots, N_FEATURES + n_slots)
    return Observation._make([*(rows[..., i] for i in range(N_FEATURES)), rows[..., N_FEATURES:]])


class Views(NamedTuple):
    """What each cell's agent sees."""

    n_rbls: int
    n_blocks: int
    rows: Singles  # [cells, slots, features + slots]: the observation
    leakage: Singles  # [cells, links, slots]: each link's row, which lasts for the drop
    leader: Ints  # [cells, slots]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Views":
        """Make room for many cells."""
        slots = config.n_slots
        return cls(
            config.n_rbls,
            config.n_blocks,
            rows=zeros(n_cells, slots, N_FEATURES + slots, dtype=np.float32),
            leakage=zeros(n_cells, config.n_links, slots, dtype=np.float32),
            leader=zeros(n_cells, slots, dtype=np.int64),
        )


@inner
def _clip(value: float) -> float:
    return min(max(value, -LIMIT), LIMIT)


@inner
def scale_leakage(drop: Drop, leakage: Singles) -> None:
    """Write every link's leakage row [links, slots], once for a drop."""
    for link in range(leakage.shape[0]):
        for slot in range(leakage.shape[1]):
            leakage[link, slot] = 0.0
            if slot < drop.n_beams[0] and slot != drop.beam_of[link]:
                gain = drop.codebook_gain[link, drop.beams[slot]]
                leakage[link, slot] = _clip(math.log(1 + gain) / 5)


@inner
def find_leaders(beam_of: Ints, link_total: Floats, leader: Ints) -> None:
    """Write each slot's leading link, or -1 for an empty slot."""
    for slot in range(len(leader)):
        leader[slot] = -1
    for link in range(len(beam_of)):
        present = leader[beam_of[link]]
        if present < 0 or link_total[link] > link_total[present]:
            leader[beam_of[link]] = link


@inlined
def observe(state: State, cell: int, channel: Floats, views: Views) -> None:
    """Write a cell's observation, after `show_coefficients`."""
    drop, trial, history = row(state.drops, cell), row(state.trials, cell), state.history
    rows, leader, index = views.rows[cell], views.leader[cell], history.index[cell]
    find_leaders(drop.beam_of, trial.link_total, leader)
    largest = 1e-300
    for total in trial.beam_total:
        largest = max(largest, total)
    for slot in range(len(rows)):
        link = leader[slot]
        if link < 0:
            for column in range(rows.shape[1]):
                rows[slot, column] = 0.0
            continue
        ue = drop.ue_of[link]
        mean_rate = (history.delivered[cell, ue] + state.fairness.initial_rate) / (index + 1)
        snr, rate, inverse = splat(0.0), splat(0.0), 1 / history.average_rate[cell, ue]
        for group in range(len(channel)):
            gain = abs2(load_complex(channel, group, link, slot))
            snr, rate = snr + gain, rate + mcs_rate(state.rules.table, gain)
        features = (
            1.0,
            math.log(1 + trial.beam_total[slot]) / 2,
            trial.beam_total[slot] / largest,
            index / views.n_blocks,
            math.log(1 + lane_sum(rate) * inverse) / 2,
            -math.log(50 * inverse) / 2,
            math.log(1 + lane_sum(snr) / views.n_rbls) / 5,
            -math.log(inverse * mean_rate),
        )
        for column in range(N_FEATURES):
            rows[slot, column] = _clip(features[column])
        for other in range(len(rows)):
            rows[slot, N_FEATURES + other] = views.leakage[cell, link, other]
