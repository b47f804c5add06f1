"""One mega block. This is the only code that changes a cell's state.

A cell shows its present mega block, takes a decision, and moves on:

                    shows                  takes
    to an agent     show_coefficients      play_beams       ┐
                                                            ├ end_block
    to a scheduler  show_block             play_allocation  ┘

`state` holds many cells, and `cell` is the number of one.
"""

from mmwave_gym.cell.fairness import geometric_mean, update_averages
from mmwave_gym.cell.state import Scratch, State
from mmwave_gym.compiled.jit import Floats, Ints, inlined, kernel, row
from mmwave_gym.radio.source import start_block, write_channel
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.coefficients import compute_coefficients
from mmwave_gym.scheduling.inner_layers import run_inner_layers
from mmwave_gym.scheduling.rates import sum_throughput
from mmwave_gym.scheduling.rules import INTERFERENCE_AWARE
from mmwave_gym.scheduling.transmission import send
from mmwave_gym.scheduling.workspace import Plan, Streams


@inlined
def show_coefficients(state: State, cell: int, channel: Floats) -> None:
    """Begin the present mega block: find what each link and beam is worth in it."""
    drop = row(state.drops, cell)
    weigh_links(state, cell)
    start_block(state.fading, cell, state.history.index[cell])
    for link in range(len(drop.beam_of)):
        slot = drop.beam_of[link]
        write_channel(state.fading, cell, link, drop.beams[slot], slot, channel)
    block = block_of(state, cell, channel)
    compute_coefficients(state.rules.table, block, row(state.trials, cell))


@inlined
def play_beams(state: State, cell: int, beams: Ints, scratch: Scratch) -> None:
    """Send on an agent's beams: select links, precode and share power by the inner layers."""
    block, plan = block_of(state, cell, scratch.channel), row(state.plans, cell)
    fetch_channels(state, cell, beams, scratch.channel)
    run_inner_layers(state.rules, block, row(state.trials, cell), beams, scratch.streams, plan)
    sum_throughput(plan, len(beams), block.ue_of, state.history.throughput[cell])
    end_block(state, cell)


@kernel
def show_block(state: State, cell: int, index: int, channel: Floats) -> None:
    """Write the weights, and mega block `index`'s channel from every beam to every link."""
    drop = row(state.drops, cell)
    weigh_links(state, cell)
    start_block(state.fading, cell, index)
    for link in range(len(drop.beam_of)):
        for slot in range(drop.n_beams[0]):
            write_channel(state.fading, cell, link, drop.beams[slot], slot, channel)


@kernel
def play_allocation(state: State, cell: int, block: Block, plan: Plan, streams: Streams) -> None:
    """Send a scheduler's checked allocation of the block that it was shown."""
    send(state.rules, block, plan, streams, state.history.throughput[cell])
    end_block(state, cell)


@kernel
def credit(state: State, cell: int, throughput: Floats) -> None:
    """Move on as if the UEs had got `throughput`. Only the paper's relaxations may ask for this."""
    for ue in range(len(throughput)):
        state.history.throughput[cell, ue] = throughput[ue]
    end_block(state, cell)


@inlined
def end_block(state: State, cell: int) -> None:
    """Count what each UE got, and go on to the next mega block."""
    history = state.history
    throughput, delivered = history.throughput[cell], history.delivered[cell]
    for ue in range(len(throughput)):
        history.earlier_rate[cell, ue] = history.average_rate[cell, ue]
        delivered[ue] += throughput[ue]
    update_averages(state.fairness, throughput, history.average_rate[cell])
    history.index[cell] += 1
    history.gm[cell] = geometric_mean(delivered, history.index[cell])


@inlined
def weigh_links(state: State, cell: int) -> None:
    """Give each link the weight 1/R of its UE."""
    for link in range(state.weight.shape[1]):
        ue = state.drops.ue_of[cell, link]
        state.weight[cell, link] = 1 / state.history.average_rate[cell, ue]


@inlined
def block_of(state: State, cell: int, channel: Floats) -> Block:
    """Return the present mega block, as the inner layers read it."""
    drop = row(state.drops, cell)
    return Block(channel, drop.gram, drop.beam_of, drop.ue_of, state.weight[cell])


@inlined
def fetch_channels(state: State, cell: int, beams: Ints, channel: Floats) -> None:
    """Compute the channel entries that the inner layers can read with these beams, and no more."""
    drop, all_beams = row(state.drops, cell), state.rules.power == INTERFERENCE_AWARE
    for link in range(len(drop.beam_of)):
        own, chosen = drop.beam_of[link], False
        for beam in beams:
            chosen |= beam == own
        if chosen and (state.rules.greedy or state.trials.link_total[cell, link] > 0):
            for place in range(drop.n_beams[0] if all_beams else len(beams)):
                slot = place if all_beams else beams[place]
                write_channel(state.fading, cell, link, drop.beams[slot], slot, channel)
