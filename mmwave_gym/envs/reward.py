"""The reward of one step."""

import math
from typing import NamedTuple

from mmwave_gym.cell.queues import COMPLETED, Queues
from mmwave_gym.cell.state import History
from mmwave_gym.compiled.jit import Floats, inner, zeros
from mmwave_gym.config import Config


class Rewards(NamedTuple):
    """Which reward is given, and its last value in each cell."""

    paper_form: bool
    on_time: bool
    window: float
    value: Floats  # [cells]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Rewards":
        """Make room for many cells."""
        kind = config.reward
        return cls(kind == "paper", kind == "on-time", float(config.window), zeros(n_cells))


@inner
def compute_reward(rewards: Rewards, history: History, queues: Queues | None, cell: int) -> None:
    """Write Σ ln(R after / R before), the paper's Σ ln(1 + λ / (W·R before)), or Σ completed."""
    reward, before = 0.0, history.earlier_rate[cell]
    for ue in range(len(before)):
        if rewards.on_time:
            if queues is not None:
                reward += queues.counts[cell, ue, COMPLETED]
        elif rewards.paper_form:
            reward += math.log1p(history.throughput[cell, ue] / (rewards.window * before[ue]))
        else:
            reward += math.log(history.average_rate[cell, ue] / before[ue])
    rewards.value[cell] = reward
