"""An agent's turn, in compiled code: from its action to a reward and the next observation."""

from mmwave_gym.cell.state import Scratch, State
from mmwave_gym.cell.step import play_beams, show_coefficients
from mmwave_gym.compiled.jit import Ints, kernel, row
from mmwave_gym.envs.actions import Actions, choose_beams
from mmwave_gym.envs.reward import Rewards, compute_reward
from mmwave_gym.envs.views import Views, observe, scale_leakage


@kernel
def take_turns(
    acting: Ints,
    starting: Ints,
    state: State,
    actions: Actions,
    rewards: Rewards,
    views: Views,
    scratch: Scratch,
) -> None:
    """Play the actions of the cells in `acting`, and let them and those in `starting` observe.

    The two share a kernel so that the observation is compiled once.
    """
    for cell in starting:
        scale_leakage(row(state.drops, cell), views.leakage[cell])
    for turn in range(len(acting) + len(starting)):
        if turn < len(acting):
            cell = acting[turn]
            n_beams = state.drops.n_beams[cell, 0]
            beams = state.plans.beams[cell][:n_beams]
            choose_beams(actions, cell, n_beams, views.flat[cell], views.n_columns, beams)
            play_beams(state, cell, beams, scratch)
            compute_reward(rewards, state.history, state.queues, cell)
        else:
            cell = starting[turn - len(acting)]
        show_coefficients(state, cell, scratch.channel)
        observe(state, cell, scratch.channel, views)
