"""What the agent sees: a row for each beam slot, flattened into one float32 vector."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, inner
from mmwave_gym.compiled.lanes import abs2, lane_sum, load_complex, splat
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.mcs import McsTable, mcs_rate
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.workspace import Trial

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


@inner
def observe(
    table: McsTable,
    block: Block,
    n_rbls: int,
    trial: Trial,
    leader: Ints,
    leakage: Singles,
    mean_rate: Floats,
    time: float,
    rows: Singles,
) -> None:
    """Write the rows [slots, features + slots]. `mean_rate` [UEs] is the mean throughput so far."""
    find_leaders(block.beam_of, trial.link_total, leader)
    largest = 1e-300
    for total in trial.beam_total:
        largest = max(largest, total)
    for slot in range(len(rows)):
        link = leader[slot]
        if link < 0:
            for column in range(rows.shape[1]):
                rows[slot, column] = 0.0
            continue
        snr, rate, weight = splat(0.0), splat(0.0), block.weight[link]
        for group in range(len(block.channel)):
            gain = abs2(load_complex(block.channel, group, link, slot))
            snr, rate = snr + gain, rate + mcs_rate(table, gain)
        features = (
            1.0,
            math.log(1 + trial.beam_total[slot]) / 2,
            trial.beam_total[slot] / largest,
            time,
            math.log(1 + lane_sum(rate) * weight) / 2,
            -math.log(50 * weight) / 2,
            math.log(1 + lane_sum(snr) / n_rbls) / 5,
            -math.log(weight * mean_rate[block.ue_of[link]]),
        )
        for column in range(N_FEATURES):
            rows[slot, column] = _clip(features[column])
        for other in range(len(rows)):
            rows[slot, N_FEATURES + other] = leakage[link, other]
