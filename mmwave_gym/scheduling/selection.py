"""User selection: which link each chosen beam serves in each RBL."""

from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner
from mmwave_gym.compiled.lanes import Lanes, any_lane, load, splat, store, where
from mmwave_gym.scheduling.backlog import has_data
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.power import allocate_power, expect_interference, take_shares
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.rates import compute_rates
from mmwave_gym.scheduling.rules import GIVEN, INTERFERENCE_AWARE, Rules
from mmwave_gym.scheduling.workspace import Streams, Trial


@inner
def serve_links(
    rules: Rules, block: Block, trial: Trial, group: int, beams: Ints, streams: Streams
) -> Lanes:
    """Precode `streams.link`, share out the power, and return each RBL's weighted rate."""
    precode(rules.zero_forcing, block, group, beams, streams)
    if rules.power == INTERFERENCE_AWARE:
        expect_interference(block, trial.beam_power, group, beams, streams)
    if rules.power == GIVEN:
        take_shares(trial.share[group], len(beams), streams)
    else:
        allocate_power(rules, len(beams), streams)
    return compute_rates(rules, len(beams), streams)


@inner
def list_candidates(block: Block, beams: Ints, left: Floats, candidates: Ints) -> int:
    """Write (link, stream) for each chosen beam's links with data and weight, and count them."""
    count = 0
    for link in range(len(block.beam_of)):
        for stream in range(len(beams) if block.weight[link] > 0 else 0):
            if block.beam_of[link] == beams[stream] and has_data(block, left, link):
                candidates[count, 0], candidates[count, 1] = link, stream
                count += 1
    return count


@inlined
def select_links(
    rules: Rules,
    block: Block,
    trial: Trial,
    group: int,
    beams: Ints,
    candidates: Ints,
    streams: Streams,
) -> None:
    """Write `streams.link`: admit the best link whose beam and UE are free, until none is worth it.

    By coefficient, a link is worth its coefficient. That gives each beam its best link, and a UE
    that is best on two beams the better of them. Greedily, a link is worth what it adds to the
    RBL's weighted rate under the configured power rule.
    """
    for stream in range(len(beams)):
        store(streams.link, stream, splat(-1.0))
    for place in range(len(candidates)):
        store(streams.eligible, candidates[place, 0], splat(1.0))
    value = splat(0.0)
    for _ in range(len(beams)):
        best = value if rules.greedy else splat(0.0)
        best_link, best_stream, best_ue = splat(-1.0), splat(-1.0), splat(-1.0)
        for place in range(len(candidates)):
            link, stream = candidates[place, 0], candidates[place, 1]
            eligible = load(streams.eligible, link) > 0.0
            worth = load(trial.coefficient, group, link)
            if rules.greedy and any_lane(eligible):
                before = load(streams.link, stream)
                store(streams.link, stream, where(eligible, link, before))
                worth = serve_links(rules, block, trial, group, beams, streams)
                store(streams.link, stream, before)
            better = eligible & (worth > best)
            best, best_link = where(better, worth, best), where(better, link, best_link)
            best_stream = where(better, stream, best_stream)
            best_ue = where(better, block.ue_of[link], best_ue)
        if not any_lane(best_link >= 0.0):
            break
        value = best
        for stream in range(len(beams)):
            before = load(streams.link, stream)
            store(streams.link, stream, where(best_stream == stream, best_link, before))
        for place in range(len(candidates)):
            link, stream = candidates[place, 0], candidates[place, 1]
            closed = (best_stream == stream) | (best_ue == block.ue_of[link]) | (best_link < 0.0)
            store(streams.eligible, link, where(closed, 0.0, load(streams.eligible, link)))
