"""Where the time of a step goes: the cells of a vector env take each stage together."""

from time import perf_counter

import gymnasium as gym
import numpy as np

from mmwave_gym.cell import step
from mmwave_gym.cell.steering import steer_coefficients
from mmwave_gym.compiled.jit import bind, kernel, row
from mmwave_gym.envs.actions import choose_beams
from mmwave_gym.envs.observations.slots import observe

_OPEN = {"observation": "links", "controls": ("beams", "weights")}
_SEARCH = {"user_selection": "greedy", "power": "mcs"}
_FORESEE = {"link_adaptation": "error-aware", "priority": "forecast", "prediction_order": 12}
_NO_MARGINS = {"margin_db": 0, "margin_step_db": 0}
_LATE = {"fading": "doppler", "report_delay": 1, "report_noise": 0.1, "sounding": "in-use"}
_MARGINS = {"margin_db": 3, "margin_step_db": 2, "controls": ("beams", "weights", "margins")}
_HEADSET = _LATE | _MARGINS | {"load_mbps": 20, "prediction_order": 12}
OPEN_CELLS = {  # They use only what every release since the open track has.
    "open xr": {"task": "xr"} | _OPEN | _SEARCH,
    "open headset": {"task": "xr"} | _OPEN | _SEARCH | _HEADSET,
    "open walking": {"task": "walking"} | _OPEN | _FORESEE | _NO_MARGINS,
}
STAGES = (
    "Steering, and the choice of beams",
    "Channels between the chosen beams",
    "Selection, ZF, power, MCS and failures",
    "Feedback and queues",
    "New reports and prediction",
    "Own-beam channels and coefficients",
    "The observation",
)


@kernel
def run_stage(stage, state, actions, rewards, rows, scratch):
    for cell in range(len(state.weight)):
        n_beams, ranking = state.drops.n_beams[cell, 0], row(state.rankings, cell)
        beams = state.plans.beams[cell][:n_beams]
        if stage == 0:
            if actions.at.weights >= 0:
                block, action = step.block_of(state, cell, scratch.channel), actions.numbers[cell]
                steer_coefficients(state.rules.table, actions.at, action, block, ranking)
            seen = rows.flat[cell]
            choose_beams(actions, cell, ranking.beam_total, n_beams, seen, rows.n_columns, beams)
        elif stage == 1:
            step.fetch_beliefs(state, cell, beams, scratch)
        elif stage == 2:
            step.play_beams(state, cell, beams, scratch)
        elif stage == 3:
            step.deliver(state, cell, scratch)
        elif stage == 4:
            step.take_stock(state, cell)
        elif stage == 5:
            step.show_coefficients(state, cell, scratch.channel)
        else:
            observe(state, cell, scratch.channel, rows)


def step_profile(n_cells=64, n_episodes=5, **options):
    """Return microseconds for each cell and step, by stage, under random actions."""
    envs = gym.make_vec("mmwave_gym:MmWave-v0", num_envs=n_cells, **options)
    envs.action_space.seed(0)
    cells, n_blocks = envs._cells, envs.config.n_blocks
    run = bind(run_stage, 0, *(arguments := cells._per_thread[0]))
    seconds = np.zeros((n_episodes, len(STAGES) + 1))
    for episode, spent in enumerate(seconds):
        start = perf_counter()
        envs.reset(seed=episode * n_cells)
        spent[-1] = perf_counter() - start
        for _ in range(n_blocks):
            cells.actions.accept(envs.action_space.sample(), (n_cells,), cells.layout)
            for stage in range(len(STAGES)):
                start = perf_counter()
                run(stage, *arguments)
                if stage == len(STAGES) - 1:
                    envs._observer()
                spent[stage] += perf_counter() - start
    seconds[:, 2] -= seconds[:, 1]  # It computes those channels again.
    times = np.median(seconds, axis=0) / n_cells / n_blocks * 1e6
    return dict(zip([*STAGES, "Resets, spread over their episodes"], times, strict=True))
