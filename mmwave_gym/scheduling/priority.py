"""Priorities: what one Mbit/s to each UE is worth in a decision."""

from mmwave_gym.compiled.jit import Floats, Ints, inner, kernel
from mmwave_gym.config import PRIORITIES

PROPORTIONAL_FAIR, WHOLE_DROP, M_LWDF, MAX_WEIGHT, OLDEST = range(len(PRIORITIES))

# Mega blocks' worth of R that `whole-drop` adds to what a UE has had. Chosen on validation drops.
MEMORY = 3.0


@inner
def weight_of(
    priority: int, average_rate: float, delivered: float, backlog_mbit: float, waited: int
) -> float:
    """Return a UE's weight, which is 0 if it has no data. `priority` is a place in PRIORITIES."""
    if backlog_mbit <= 0:
        return 0.0
    if priority == PROPORTIONAL_FAIR:
        return 1 / average_rate
    if priority == WHOLE_DROP:
        return 1 / (delivered + MEMORY * average_rate)
    if priority == M_LWDF:
        return waited / average_rate
    return backlog_mbit if priority == MAX_WEIGHT else float(waited)


@kernel
def weigh_ues(
    priority: int, rate: Floats, delivered: Floats, backlog: Floats, waited: Ints, weight: Floats
) -> None:
    """Write `weight_of` each UE. All arrays are [UEs]."""
    for ue in range(len(weight)):
        weight[ue] = weight_of(priority, rate[ue], delivered[ue], backlog[ue], waited[ue])
