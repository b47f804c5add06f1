"""One step of any number of cells, in compiled code. The single and the vector env both run it."""

from typing import NamedTuple

import numpy as np

from mmwave_gym.compiled.jit import Floats, Ints, inner, kernel, row, zeros
from mmwave_gym.config import Config
from mmwave_gym.envs.actions import Actions, choose_beams
from mmwave_gym.envs.observation import N_FEATURES, Singles, observe, scale_leakage
from mmwave_gym.envs.reward import compute_reward
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.source import Fading, start_block, write_channel
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.coefficients import compute_coefficients
from mmwave_gym.scheduling.fairness import Fairness, geometric_mean, update_history
from mmwave_gym.scheduling.inner_layers import run_inner_layers
from mmwave_gym.scheduling.rates import sum_throughput
from mmwave_gym.scheduling.rules import INTERFERENCE_AWARE, Rules, rules_of
from mmwave_gym.scheduling.workspace import Plan, Streams, Trial


class Settings(NamedTuple):
    """What all cells share."""

    rules: Rules
    fairness: Fairness
    n_rbls: int
    n_blocks: int
    paper_reward: bool

    @classmethod
    def of(cls, config: Config) -> "Settings":
        """Read them from `config`."""
        paper = config.reward == "paper"
        return cls(rules_of(config), Fairness.of(config), config.n_rbls, config.n_blocks, paper)


class State(NamedTuple):
    """What changes in an episode. The cells are on a first axis, which the shapes leave out."""

    index: Ints  # type: ignore[assignment]  # []: the present mega block
    average_rate: Floats  # [UEs]
    delivered: Floats  # [UEs]
    throughput: Floats  # [UEs]: of the last step
    reward: Floats  # []
    gm: Floats  # []
    observation: Singles  # [slots, features + slots]
    weight: Floats  # [links]
    leakage: Singles  # [links, slots]
    leader: Ints  # [slots]
    spare: Floats  # [UEs]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "State":
        """Make room for many cells."""
        ues, links, slots = config.n_ues, config.n_links, config.n_slots
        return cls(
            index=zeros(n_cells, dtype=np.int64),
            average_rate=zeros(n_cells, ues),
            delivered=zeros(n_cells, ues),
            throughput=zeros(n_cells, ues),
            reward=zeros(n_cells),
            gm=zeros(n_cells),
            observation=zeros(n_cells, slots, N_FEATURES + slots, dtype=np.float32),
            weight=zeros(n_cells, links),
            leakage=zeros(n_cells, links, slots, dtype=np.float32),
            leader=zeros(n_cells, slots, dtype=np.int64),
            spare=zeros(n_cells, ues),
        )


@kernel
def step_cells(
    cells: Ints,
    transmit: bool,
    settings: Settings,
    fading: Fading,
    drops: Drop,
    state: State,
    actions: Actions,
    trials: Trial,
    plans: Plan,
    streams: Streams,
    channel: Floats,
) -> None:
    """In each of `cells`, send the present mega block on the action's beams, and show the next.

    Without `transmit`, only show the present block of a newly drawn drop. `streams` and
    `channel` [RBL groups, links, slots, 2, LANES] serve one cell after another, and so stay in the
    processor's cache. Of the channel, only the entries that will be read are computed.
    """
    rules, fairness = settings.rules, settings.fairness
    for cell in cells:
        drop, trial, plan = row(drops, cell), row(trials, cell), row(plans, cell)
        n_beams, rows, spare = drop.n_beams[0], state.observation[cell], state.spare[cell]
        average_rate, delivered = state.average_rate[cell], state.delivered[cell]
        weight = state.weight[cell]
        block = Block(channel, drop.gram, drop.beam_of, drop.ue_of, weight)

        if transmit:
            beams, throughput = plan.beams[:n_beams], state.throughput[cell]
            choose_beams(actions, cell, n_beams, rows, beams)
            fetch_channels(rules, fading, cell, drop, trial.link_total, beams, channel)
            run_inner_layers(rules, block, trial, beams, streams, plan)
            sum_throughput(plan, len(beams), drop.ue_of, throughput)
            for ue in range(len(spare)):
                spare[ue] = average_rate[ue]
            update_history(fairness, throughput, average_rate, delivered)
            state.reward[cell] = compute_reward(
                settings.paper_reward, fairness.window, throughput, spare, average_rate
            )
            state.index[cell] += 1
            state.gm[cell] = geometric_mean(delivered, state.index[cell])
        else:
            scale_leakage(drop, state.leakage[cell])

        index = state.index[cell]
        start_block(fading, cell, index)
        for link in range(len(weight)):
            slot = drop.beam_of[link]
            write_channel(fading, cell, link, drop.beams[slot], slot, channel)
            weight[link] = 1 / average_rate[drop.ue_of[link]]
        compute_coefficients(rules.table, block, trial)
        for ue in range(len(spare)):
            spare[ue] = (delivered[ue] + fairness.initial_rate) / (index + 1)
        leader, leakage, time = state.leader[cell], state.leakage[cell], index / settings.n_blocks
        observe(rules.table, block, settings.n_rbls, trial, leader, leakage, spare, time, rows)


@inner
def fetch_channels(
    rules: Rules,
    fading: Fading,
    cell: int,
    drop: Drop,
    link_total: Floats,
    beams: Ints,
    channel: Floats,
) -> None:
    """Compute the channel entries that the inner layers can read with these beams, and no more."""
    all_beams = rules.power == INTERFERENCE_AWARE
    for link in range(len(drop.beam_of)):
        own, chosen = drop.beam_of[link], False
        for beam in beams:
            chosen |= beam == own
        if chosen and (rules.greedy or link_total[link] > 0):
            for place in range(drop.n_beams[0] if all_beams else len(beams)):
                slot = place if all_beams else beams[place]
                write_channel(fading, cell, link, drop.beams[slot], slot, channel)
