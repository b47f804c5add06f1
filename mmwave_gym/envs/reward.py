"""The reward of one step."""

import math
from typing import NamedTuple

from mmwave_gym.cell.state import History
from mmwave_gym.compiled.jit import Floats, inner, zeros
from mmwave_gym.config import Config


class Rewards(NamedTuple):
    """Which reward is given, and its last value in each cell."""

    paper_form: bool
    window: float
    value: Floats  # [cells]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Rewards":
        """Make room for many cells."""
        return cls(config.reward == "paper", float(config.window), zeros(n_cells))


@inner
def compute_reward(rewards: Rewards, history: History, cell: int) -> None:
    """Write Σ ln(R after / R before), or the paper's Σ ln(1 + λ / (W·R before))."""
    reward, before = 0.0, history.earlier_rate[cell]
    for ue in range(len(before)):
        if rewards.paper_form:
            reward += math.log1p(history.throughput[cell, ue] / (rewards.window * before[ue]))
        else:
            reward += math.log(history.average_rate[cell, ue] / before[ue])
    rewards.value[cell] = reward
