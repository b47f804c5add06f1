"""User selection: which link each chosen beam serves in each RBL."""

from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner
from mmwave_gym.compiled.lanes import Lanes, abs2, any_lane, load, load_complex, splat, store, where
from mmwave_gym.radio.mcs import mcs_rate
from mmwave_gym.scheduling.backlog import has_data
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.power import allocate_power, expect_interference, take_shares
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.rates import compute_rates
from mmwave_gym.scheduling.rules import GIVEN, INTERFERENCE_AWARE, Rules
from mmwave_gym.scheduling.workspace import Ranking, Streams


@inner
def serve_links(
    rules: Rules, block: Block, ranking: Ranking, group: int, beams: Ints, streams: Streams
) -> Lanes:
    """Precode `streams.link`, share out the power, and return each RBL's weighted rate."""
    precode(rules.zero_forcing, block, group, beams, streams)
    if rules.power == INTERFERENCE_AWARE:
        expect_interference(block, ranking.beam_power, group, beams, streams)
    if rules.power == GIVEN:
        take_shares(ranking.share[group], len(beams), streams)
    else:
        allocate_power(rules, len(beams), streams)
    return compute_rates(rules, len(beams), streams)


@inner
def list_candidates(block: Block, beams: Ints, streams: Streams) -> tuple[int, int]:
    """Write the chosen beams' links that have data and weight, and the beams that are so busy.

    Returns how many there are of each. A candidate's stream is its beam's place among the busy.
    """
    count, n_busy, candidates = 0, 0, streams.candidates
    for link in range(len(block.beam_of)):
        if block.weight[link] > 0 and has_data(block, streams.left, link):
            for beam in beams:
                if block.beam_of[link] == beam:
                    candidates[count, 0] = link
                    count += 1
    for beam in beams:
        is_busy = False
        for place in range(count):
            if block.beam_of[candidates[place, 0]] == beam:
                candidates[place, 1], is_busy = n_busy, True
        streams.busy[n_busy] = beam
        n_busy += is_busy
    return count, n_busy


@inner
def needs_turns(rules: Rules, ue_of: Ints, candidates: Ints) -> bool:
    """Tell whether one beam's choice can touch another's: greedily, or through a UE on both."""
    touches = rules.greedy
    for place in range(1, len(candidates)):
        touches |= ue_of[candidates[place, 0]] <= ue_of[candidates[place - 1, 0]]
    return touches


@inner
def best_of_each_beam(n: int, coefficient: Floats, candidates: Ints, streams: Streams) -> None:
    """Write `streams.link`: each of `n` beams takes its link of highest coefficient."""
    best, links = streams.spare[0], streams.link
    for u in range(n):
        store(best, u, splat(0.0))
        store(links, u, splat(-1.0))
    for place in range(len(candidates)):
        link, u = candidates[place, 0], candidates[place, 1]
        better = load(coefficient, link) > load(best, u)
        store(best, u, where(better, load(coefficient, link), load(best, u)))
        store(links, u, where(better, link, load(links, u)))


@inlined
def admit_in_turns(
    rules: Rules,
    block: Block,
    ranking: Ranking,
    group: int,
    beams: Ints,
    candidates: Ints,
    streams: Streams,
) -> None:
    """Write `streams.link`: admit the best link whose beam and UE are free, until none is worth it.

    By coefficient, a link is worth its coefficient, so a UE that is best on two beams gets the
    better of them. Greedily, a link is worth what it adds to the RBL's weighted rate under the
    configured power rule.
    """
    for u in range(len(beams)):
        store(streams.link, u, splat(-1.0))
    for place in range(len(candidates)):
        store(streams.eligible, candidates[place, 0], splat(1.0))
    value = splat(0.0)
    for turn in range(len(beams)):
        best = value if rules.greedy else splat(0.0)
        best_link, best_stream, best_ue = splat(-1.0), splat(-1.0), splat(-1.0)
        for place in range(len(candidates)):
            if rules.greedy and turn:
                # Each RBL tries its own next candidate, so that no lane idles while others work.
                link, stream, ue = _next_candidate(block, candidates, turn, streams.eligible)
                if not any_lane(link >= 0.0):
                    break
                _put(len(beams), stream, link, streams.link)
                worth = serve_links(rules, block, ranking, group, beams, streams)
                _put(len(beams), stream, splat(-1.0), streams.link)
                eligible = link >= 0.0
            else:
                own, slot = candidates[place, 0], beams[candidates[place, 1]]
                link, stream, ue = splat(own), splat(candidates[place, 1]), splat(block.ue_of[own])
                eligible, worth = (
                    load(streams.eligible, own) > 0.0,
                    load(ranking.coefficient, group, own),
                )
                if rules.greedy:  # A link alone gets all the power, under any rule.
                    radiated = block.gram[slot, slot].real if rules.zero_forcing else 1.0
                    snr = abs2(load_complex(block.channel, group, own, slot)) * (1 / radiated)
                    worth = mcs_rate(rules.table, snr) * block.weight[own]
            better = eligible & (worth > best)
            best, best_link = where(better, worth, best), where(better, link, best_link)
            best_stream, best_ue = where(better, stream, best_stream), where(better, ue, best_ue)
        if not any_lane(best_link >= 0.0):
            break
        value = best
        _put(len(beams), best_stream, best_link, streams.link)
        for place in range(len(candidates)):
            own = candidates[place, 0]
            closed = (
                (best_stream == candidates[place, 1])
                | (best_ue == block.ue_of[own])
                | (best_link < 0.0)
            )
            store(streams.eligible, own, where(closed, 0.0, load(streams.eligible, own)))


@inner
def _next_candidate(
    block: Block, candidates: Ints, turn: int, eligible: Floats
) -> tuple[Lanes, Lanes, Lanes]:
    """Return each lane's first link that it has not tried in this turn, its stream and its UE."""
    link, stream, ue = splat(-1.0), splat(-1.0), splat(-1.0)
    for place in range(len(candidates)):
        own = candidates[place, 0]
        taken = (load(eligible, own) == turn) & (link < 0.0)
        link, stream = where(taken, own, link), where(taken, candidates[place, 1], stream)
        ue = where(taken, block.ue_of[own], ue)
        store(eligible, own, where(taken, turn + 1, load(eligible, own)))
    return link, stream, ue


@inner
def _put(n: int, stream: Lanes, link: Lanes, links: Floats) -> None:
    for u in range(n):
        store(links, u, where(stream == u, link, load(links, u)))
