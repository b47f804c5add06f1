"""Where the time of a step goes: each stage is run alone, on the cells of a vector env."""

from time import perf_counter

import gymnasium as gym
import numpy as np

from mmwave_gym.cell.step import believe, block_of, fetch_beliefs
from mmwave_gym.compiled.jit import kernel, row
from mmwave_gym.envs.observations.slots import observe
from mmwave_gym.scheduling.coefficients import compute_coefficients
from mmwave_gym.scheduling.inner_layers import run_inner_layers

STAGES = (
    "New phases and own-beam channels",
    "Coefficients",
    "Observation",
    "Cross gains of the chosen beams",
    "Selection, ZF, power and rates",
)


@kernel
def run_stage(stage, state, actions, rewards, rows, scratch):
    channel = scratch.channel
    for cell in range(len(state.weight)):
        drop, ranking, plan = (
            row(state.drops, cell),
            row(state.rankings, cell),
            row(state.plans, cell),
        )
        beams, block = plan.beams[: drop.n_beams[0]], block_of(state, cell, channel)
        if stage == 0:
            for ue in range(state.fading.phased_for.shape[1]):
                state.fading.phased_for[cell, ue] = -1
            for link, slot in enumerate(drop.beam_of):
                believe(state, cell, state.history.index[cell], link, slot, channel, channel)
        elif stage == 1:
            compute_coefficients(state.rules.table, block, ranking)
        elif stage == 2:
            observe(state, cell, channel, rows)
        elif stage == 3:
            fetch_beliefs(state, cell, beams, channel)
        else:
            run_inner_layers(state.rules, block, ranking, None, beams, scratch.streams, plan)


def step_profile(n_cells=64, n_episodes=3):
    """Return microseconds for each cell and step, by stage."""
    envs = gym.make_vec("mmwave_gym:MmWave-v0", num_envs=n_cells)
    envs.action_space.seed(0)
    arguments, times = envs._cells._per_thread[0], {}

    def timed(name, function, *args, **options):
        start = perf_counter()
        function(*args, **options)
        times.setdefault(name, []).append((perf_counter() - start) / n_cells * 1e6)

    for episode in range(n_episodes):
        timed("reset", envs.reset, seed=episode * n_cells)
        for _ in range(envs.config.n_blocks - 1):
            timed("step", envs.step, envs.action_space.sample())
            for stage, name in enumerate(STAGES):
                timed(name, run_stage, stage, *arguments)
    median = {name: float(np.median(each)) for name, each in times.items()}
    stages = {name: median[name] for name in STAGES}
    return stages | {
        "Resets, spread over their episodes": median["reset"] / envs.config.n_blocks,
        "Whole step, without resets": median["step"],
    }
