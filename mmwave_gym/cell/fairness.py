"""Proportional fairness: the moving averages, and the score of a drop."""

import math
from typing import NamedTuple

from mmwave_gym.compiled.jit import Floats, inner, kernel
from mmwave_gym.config import Config


class Fairness(NamedTuple):
    """How a UE's average rate starts and moves. Rates are in Mbit/s."""

    window: float
    initial_rate: float
    min_rate: float

    @classmethod
    def of(cls, config: Config) -> "Fairness":
        """Read them from `config`."""
        return cls(float(config.window), config.initial_rate_mbps, config.min_rate_mbps)


@inner
def update_averages(fairness: Fairness, throughput: Floats, average_rate: Floats) -> None:
    """Move R to (1 - 1/W)·R + λ/W. Arrays are [UEs]."""
    keep = 1 - 1 / fairness.window
    for ue in range(len(throughput)):
        moved = keep * average_rate[ue] + throughput[ue] / fairness.window
        average_rate[ue] = max(moved, fairness.min_rate)


@kernel
def geometric_mean(delivered: Floats, n_blocks: int) -> float:
    """Return the GM of the UEs' mean throughputs: zero if any UE got nothing."""
    logs = 0.0
    for total in delivered:
        if total <= 0:
            return 0.0
        logs += math.log(total)
    return math.exp(logs / len(delivered)) / n_blocks
