"""How an RBL's power is shared among its streams."""

from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner
from mmwave_gym.compiled.lanes import (
    LANES,
    abs2,
    any_lane,
    lane_max,
    load,
    load_complex,
    splat,
    store,
    where,
)
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.convex_power import capped_water_fill, search_with_interference
from mmwave_gym.scheduling.mcs_power import raise_levels
from mmwave_gym.scheduling.rules import CONVEX, EQUAL, INTERFERENCE_AWARE, MCS, UNWEIGHTED, Rules
from mmwave_gym.scheduling.water_filling import scale_to_budget, water_fill
from mmwave_gym.scheduling.workspace import Streams


@inlined
def allocate_power(rules: Rules, n: int, streams: Streams) -> None:
    """Write `streams.power` by the configured rule, once `precode` has run.

    The interference-aware rule also needs `expect_interference` to have run.
    """
    if rules.power == EQUAL:
        for u in range(n):
            store(streams.power, u, where(load(streams.link, u) >= 0.0, 1.0, 0.0))
        scale_to_budget(n, splat(1.0), streams.power)
    elif rules.power == CONVEX:
        capped_water_fill(rules.curve, n, streams)
        if not rules.zero_forcing:
            search_with_interference(rules.curve, n, streams)
    elif rules.power == MCS:
        raise_levels(rules.table, rules.zero_forcing, n, streams)
    else:
        gain = streams.spare[0] if rules.power == INTERFERENCE_AWARE else streams.gain
        weight = streams.weight
        if rules.power == UNWEIGHTED:
            weight = streams.spare[1]
            for u in range(n):
                store(weight, u, splat(1.0))
        water_fill(n, weight, gain, splat(1.0), streams.power)


@inner
def take_shares(share: Floats, n: int, streams: Streams) -> None:
    """Write `streams.power` in proportion to the served links' shares [links, LANES]."""
    for u in range(n):
        for place in range(LANES):
            link = int(streams.link[u, place])
            streams.power[u, place] = share[link, place] if link >= 0 else 0.0
    scale_to_budget(n, splat(1.0), streams.power)


@inner
def back_off(factor: Floats, n: int, streams: Streams) -> None:
    """Multiply each stream's power by its link's factor. What that saves goes unused."""
    for u in range(n):
        for place in range(LANES):
            streams.power[u, place] *= factor[max(int(streams.link[u, place]), 0)]


@inner
def expect_interference(
    block: Block, beam_power: Floats, group: int, beams: Ints, streams: Streams
) -> None:
    """Divide each gain by 1 + what the trial powers on all other beams would send to its link."""
    for u in range(len(beams)):
        noise, waiting = splat(1.0), load(streams.link, u)
        while any_lane(waiting >= 0.0):
            link = int(lane_max(waiting))
            expected = splat(1.0)
            for beam in range(block.channel.shape[2]):
                if beam != beams[u]:
                    gain = abs2(load_complex(block.channel, group, link, beam))
                    expected += gain * load(beam_power, group, beam)
            noise = where(waiting == link, expected, noise)
            waiting = where(waiting == link, -1.0, waiting)
        store(streams.spare, 0, u, load(streams.gain, u) / noise)
