"""Steps 1 and 2 of the paper's heuristic: what each link and beam is worth, and the best beams."""

from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner
from mmwave_gym.compiled.lanes import abs2, lane_sum, load, load_complex, maximum, splat, store
from mmwave_gym.radio.mcs import McsTable, mcs_rate
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.water_filling import water_fill
from mmwave_gym.scheduling.workspace import Ranking


@inlined
def compute_coefficients(table: McsTable, block: Block, ranking: Ranking) -> None:
    """Find what each link and beam is worth. Only each link's channel from its own beam is read."""
    for group in range(len(block.channel)):
        for link in range(len(block.beam_of)):
            own = load_complex(block.channel, group, link, block.beam_of[link])
            store(ranking.gain, group, link, abs2(own))
    weigh_gains(table, block, ranking)


@inner
def weigh_gains(table: McsTable, block: Block, ranking: Ranking) -> None:
    """Water-fill over all links as if none interfered, and weigh the rates that they would get."""
    n_links, n_beams = len(block.beam_of), len(ranking.beam_total)
    for link in range(n_links):
        store(ranking.weight, link, splat(block.weight[link]))
        ranking.link_total[link] = 0.0
    for beam in range(n_beams):
        ranking.beam_total[beam] = 0.0
    for group in range(len(block.channel)):
        gain = ranking.gain[group]
        water_fill(n_links, ranking.weight, gain, splat(1.0), ranking.power)
        for beam in range(n_beams):
            store(ranking.best, beam, splat(0.0))
            store(ranking.beam_power, group, beam, splat(0.0))
        for link in range(n_links):
            beam, power = block.beam_of[link], load(ranking.power, link)
            coefficient = mcs_rate(table, load(gain, link) * power) * block.weight[link]
            store(ranking.coefficient, group, link, coefficient)
            store(ranking.best, beam, maximum(coefficient, load(ranking.best, beam)))
            store(ranking.beam_power, group, beam, load(ranking.beam_power, group, beam) + power)
            ranking.link_total[link] += lane_sum(coefficient)
        for beam in range(n_beams):
            ranking.beam_total[beam] += lane_sum(load(ranking.best, beam))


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
