"""The reward of one step, and the score so far."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell.queues import COMPLETED, DUE, ON_TIME, Queues
from mmwave_gym.cell.state import History
from mmwave_gym.compiled.jit import Floats, inner, zeros
from mmwave_gym.config import Config


class Rewards(NamedTuple):
    """Which reward is given, and its last value in each cell."""

    paper_form: bool
    on_time: bool
    window: float
    value: Floats  # [cells]
    score: Floats  # [cells]: of the drop so far, over the UEs of all sites

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Rewards":
        """Make room for many cells."""
        kind = config.reward
        return cls(kind == "paper", kind == "on-time", float(config.window), *zeros(2, n_cells))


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


@inner
def score_so_far(history: History, queues: Queues | None, first: int, end: int) -> float:
    """Return `drop_score` of the network whose cells these are."""
    gm: float = history.gm[first]
    if queues is None:
        return gm
    due, on_time = 0, 0
    for cell in range(first, end):
        for ue in range(queues.counts.shape[1]):
            due += queues.counts[cell, ue, DUE]
            on_time += queues.counts[cell, ue, ON_TIME]
    return gm if not queues.counts.shape[1] else on_time / due if due else 1.0


def gm_reward(config: Config, throughput: Floats, before: Floats, index: NDArray[Any]) -> Floats:
    """Return a reward [cells] that follows the GM, for the mega blocks numbered `index` [cells].

    The env's reward follows averages that forget, while a drop is judged by all that each UE got.
    This is the rise of Σ ln D, where D is the throughput [cells, UEs] summed so far, plus W mega
    blocks at the initial rate. The rise shrinks as 1/(t + W), so it is multiplied by (t + W)/W.
    """
    rise = np.log1p(throughput / (before + config.window * config.initial_rate_mbps)).sum(axis=1)
    rewards: Floats = rise * (1 + index / config.window)
    return rewards
