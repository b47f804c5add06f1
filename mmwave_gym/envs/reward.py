"""The reward of one step."""

import math

from mmwave_gym.compiled.jit import Floats, inner


@inner
def compute_reward(
    paper_form: bool, window: float, throughput: Floats, before: Floats, after: Floats
) -> float:
    """Return Σ ln(R after / R before), or the paper's Σ ln(1 + λ / (W·R before))."""
    reward = 0.0
    for ue in range(len(throughput)):
        if paper_form:
            reward += math.log1p(throughput[ue] / (window * before[ue]))
        else:
            reward += math.log(after[ue] / before[ue])
    return reward
