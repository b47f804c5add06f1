"""Driving a vector env through every kind of reset."""

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode


def same(one, other):
    return data_equivalence(one, other, exact=True)


def only(*cells):
    return {"reset_mask": np.isin(range(3), cells)}


def play(envs, n_steps):
    envs.action_space.seed(0)
    results = []
    for _ in range(n_steps):
        results.append(envs.step(envs.action_space.sample()))
        truncated = results[-1][3]
        if truncated.any() and envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            results.append(envs.reset(options={"reset_mask": truncated.copy()}))
    return results


def tour(envs):
    """Cells that run out of step with each other, through every kind of reset."""
    return [
        envs.reset(seed=7),
        *play(envs, 4),
        envs.reset(options=only(1)),  # while an autoreset is pending
        *play(envs, 2),
        envs.reset(seed=40, options=only(2)),
        *play(envs, 11),
        envs.reset(seed=[3, None, 2**64 - 1]),
        *play(envs, 4),
        envs.reset(),
        *play(envs, 6),
    ]
