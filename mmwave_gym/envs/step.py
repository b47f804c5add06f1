"""An agent's turn, in compiled code: from its action to a reward and the next observation."""

from mmwave_gym.cell.interference import cells_of
from mmwave_gym.cell.state import Scratch, State
from mmwave_gym.cell.steering import (
    restore_margins,
    shift_margins,
    steer_backoff,
    steer_coefficients,
    steer_rbls,
)
from mmwave_gym.cell.step import block_of, deliver, play_beams, show_coefficients
from mmwave_gym.compiled.jit import Ints, kernel, row
from mmwave_gym.envs.actions import Actions, choose_beams
from mmwave_gym.envs.observations.slots import SlotRows, observe, scale_leakage
from mmwave_gym.envs.reward import Rewards, compute_reward, score_so_far


@kernel
def take_turns(
    acting: Ints,
    starting: Ints,
    state: State,
    actions: Actions,
    rewards: Rewards,
    rows: SlotRows,
    scratch: Scratch,
) -> None:
    """Play the actions of the envs in `acting`, and let them and those in `starting` observe.

    An env is a cell, or a network of them. The two lists share a kernel so that the observation is
    compiled once.
    """
    at = actions.at
    for turn in range(len(acting) + len(starting)):
        acts = turn < len(acting)
        number = acting[turn] if acts else starting[turn - len(acting)]
        first, end = cells_of(state.network, number)
        if acts:
            for cell in range(first, end):
                n_beams = state.drops.n_beams[cell, 0]
                beams = state.plans.beams[cell][:n_beams]
                action, ranking = actions.numbers[cell], row(state.rankings, cell)
                if at.weights >= 0 or at.margins >= 0:
                    block = block_of(state, cell, scratch.channel)
                    steer_coefficients(state.rules.table, at, action, block, ranking)
                choose_beams(
                    actions,
                    cell,
                    ranking.beam_total,
                    n_beams,
                    rows.flat[cell],
                    rows.n_columns,
                    beams,
                )
                if at.users >= 0 or at.power >= 0:
                    steer_rbls(at, action, rows.n_rbls, ranking)
                if at.backoff >= 0:
                    steer_backoff(at.backoff, action, state.drops.ue_of[cell], ranking.backoff)
                if at.margins >= 0:
                    shift_margins(state.margins, cell, at.margins, action)
                play_beams(state, cell, beams, scratch)
                if at.margins >= 0:
                    restore_margins(state.margins, cell)
            deliver(state, number, scratch)
        score = score_so_far(state.history, state.queues, first, end)
        for cell in range(first, end):
            rewards.score[cell] = score
            if acts:
                compute_reward(rewards, state.history, state.queues, cell)
            else:
                scale_leakage(row(state.drops, cell), rows.leakage[cell])
            show_coefficients(state, cell, scratch.channel)
            observe(state, cell, scratch.channel, rows)


@kernel
def give_reward(state: State, cell: int, rewards: Rewards) -> None:
    """Write the reward of a mega block that was played by an allocation."""
    compute_reward(rewards, state.history, state.queues, cell)
