"""Priorities: what one Mbit/s to each UE is worth in a decision."""

from mmwave_gym.compiled.jit import Floats, Ints, inner, kernel
from mmwave_gym.config import PRIORITIES
from mmwave_gym.radio.mcs import shared_rate
from mmwave_gym.scheduling.rules import Rules

PROPORTIONAL_FAIR, WHOLE_DROP, M_LWDF, MAX_WEIGHT, OLDEST, FORECAST = range(len(PRIORITIES))

# Chosen on validation drops.
MEMORY = 3.0  # mega blocks' worth of R that `whole-drop` adds to what a UE has had
SHORT_MEMORY = 0.1  # the same for `forecast`
HOPE = 0.2  # the part of a fair share that `forecast` counts on


@inner
def still_to_come(rules: Rules, index: int, n_rbls: int, n_ues: int, mean_snr: float) -> float:
    """Guess the throughput that a UE will get in the rest of the drop, summed over mega blocks.

    That is a part of its rate on the tight curve, with an equal share of the streams and the power.
    """
    n_streams = min(rules.n_chains, n_ues)
    rate: float = shared_rate(rules.curve, mean_snr, n_streams)
    return HOPE * max(rules.n_blocks - index, 0) * n_rbls * rate * n_streams / n_ues


@inner
def weight_of(
    priority: int,
    average_rate: float,
    delivered: float,
    to_come: float,
    backlog_mbit: float,
    waited: int,
) -> float:
    """Return a UE's weight, which is 0 if it has no data. `priority` is a place in PRIORITIES."""
    if backlog_mbit <= 0:
        return 0.0
    if priority == PROPORTIONAL_FAIR:
        return 1 / average_rate
    if priority == WHOLE_DROP:
        return 1 / (delivered + MEMORY * average_rate)
    if priority == FORECAST:
        return 1 / (delivered + SHORT_MEMORY * average_rate + to_come)
    if priority == M_LWDF:
        return waited / average_rate
    return backlog_mbit if priority == MAX_WEIGHT else float(waited)


@kernel
def weigh_ues(
    rules: Rules, index: int, n_rbls: int, ues: Floats, waited: Ints, weight: Floats
) -> None:
    """Write `weight_of` each UE. `ues` has rows of R, delivered, mean SNR and backlog."""
    for ue in range(len(weight)):
        to_come = still_to_come(rules, index, n_rbls, len(weight), ues[2, ue])
        weight[ue] = weight_of(
            rules.priority, ues[0, ue], ues[1, ue], to_come, ues[3, ue], waited[ue]
        )
