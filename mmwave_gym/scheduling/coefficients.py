"""Steps 1 and 2 of the paper's heuristic: what each link and beam is worth, and the best beams."""

from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner
from mmwave_gym.compiled.lanes import abs2, lane_sum, load, load_complex, maximum, splat, store
from mmwave_gym.radio.mcs import McsTable, mcs_rate
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.water_filling import water_fill
from mmwave_gym.scheduling.workspace import Trial


@inlined
def compute_coefficients(table: McsTable, block: Block, trial: Trial) -> None:
    """Find what each link and beam is worth. Only each link's channel from its own beam is read."""
    for group in range(len(block.channel)):
        for link in range(len(block.beam_of)):
            own = load_complex(block.channel, group, link, block.beam_of[link])
            store(trial.gain, group, link, abs2(own))
    weigh_gains(table, block, trial)


@inner
def weigh_gains(table: McsTable, block: Block, trial: Trial) -> None:
    """Water-fill over all links as if none interfered, and weigh the rates that they would get."""
    n_links, n_beams = len(block.beam_of), len(trial.beam_total)
    for link in range(n_links):
        store(trial.weight, link, splat(block.weight[link]))
        trial.link_total[link] = 0.0
    for beam in range(n_beams):
        trial.beam_total[beam] = 0.0
    for group in range(len(block.channel)):
        gain = trial.gain[group]
        water_fill(n_links, trial.weight, gain, splat(1.0), trial.power)
        for beam in range(n_beams):
            store(trial.best, beam, splat(0.0))
            store(trial.beam_power, group, beam, splat(0.0))
        for link in range(n_links):
            beam, power = block.beam_of[link], load(trial.power, link)
            coefficient = mcs_rate(table, load(gain, link) * power) * block.weight[link]
            store(trial.coefficient, group, link, coefficient)
            store(trial.best, beam, maximum(coefficient, load(trial.best, beam)))
            store(trial.beam_power, group, beam, load(trial.beam_power, group, beam) + power)
            trial.link_total[link] += lane_sum(coefficient)
        for beam in range(n_beams):
            trial.beam_total[beam] += lane_sum(load(trial.best, beam))


@inner
def top_beams(scores: Floats, beams: Ints) -> None:
    """Fill `beams` with the places of the highest scores, in rising order. Ties go to the lower."""
    n_chosen = 0
    for beam in range(len(scores)):
        ahead = 0
        for other in range(beam):
            ahead += scores[other] >= scores[beam]
        for other in range(beam + 1, len(scores)):
            ahead += scores[other] > scores[beam]
        if ahead < len(beams) and n_chosen < len(beams):
            beams[n_chosen] = beam
            n_chosen += 1
