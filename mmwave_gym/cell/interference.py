"""What the other sites' streams do to a cell's. A lone cell has None in place of `Network`.

Channels between sites are most of a network's cost, so only those on the air are computed: from the
beams that were chosen, to the links that were sent something.
"""

from typing import NamedTuple

from mmwave_gym.cell.fairness import geometric_mean
from mmwave_gym.cell.losses import amplitude_of
from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    abs2,
    lane,
    load,
    load_complex,
    multiply_add,
    n_groups,
    splat,
    store,
)
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import McsTable, mcs_rate
from mmwave_gym.radio.source import Fading, prefetch_channel, write_channel
from mmwave_gym.scheduling.reception import OnAir
from mmwave_gym.scheduling.workspace import Plan


class Network(NamedTuple):
    """What joins the sites. Cell `network * n_sites + site` is a site of a network."""

    n_sites: int
    n_pairs: int  # beam pairs of a UE
    isolated: bool  # For one reference, no site is heard by another's UEs.
    fading: Fading  # of the `Crossings`
    gain: Floats  # [cells, links, sites, slots]: their long-term gains
    delivered: Floats  # [networks, sites * UEs]: a view of the history's


def allocate_on_air(config: Config, n_cells: int) -> OnAir:
    """Make room for what many cells send."""
    groups, n = n_groups(config.n_rbls), config.n_streams
    return OnAir(zeros(n_cells, groups, n, n, 2, LANES), *zeros(2, n_cells, groups, n, LANES))


@inner
def cells_of(network: Network | None, number: int) -> tuple[int, int]:
    """Return the first cell of a network, and the end."""
    if network is None:
        return number, number + 1
    return number * network.n_sites, (number + 1) * network.n_sites


@inner
def sites_beside(network: Network | None, cell: int) -> tuple[int, int]:
    """Return the first and the end of the cells that one hears, itself among them."""
    if network is None:
        return cell, cell + 1
    return (cell, cell + 1) if network.isolated else cells_of(network, cell // network.n_sites)


@inner
def interfere(
    network: Network | None,
    air: OnAir | None,
    table: McsTable,
    amplitude: Floats,
    now: tuple[int, int, Ints, Ints],
    plan: Plan,
    room: tuple[Floats, Floats],
) -> None:
    """Mark the streams of a sent plan that fail once the other sites are counted.

    `now` is the cell, its mega block, and for every cell how many beams it chose, and which.
    `room` is the `Scratch`'s `crossing` and `heard`.
    """
    if network is None:
        return
    if air is None:
        return
    cell, (channel, heard) = now[0], room
    for link in range(len(heard)):
        heard[link, 0, 0] = -1.0  # Not computed yet.
    for group in range(0 if network.isolated else len(channel)):
        rbls = range(group * LANES, min((group + 1) * LANES, len(plan.links)))
        for u in range(len(plan.beams)):
            for rbl in rbls:
                link = plan.links[rbl, u]
                if plan.rate[rbl, u] > 0:
                    if heard[link, 0, 0] < 0:
                        _listen(network, air, now, link, channel, heard[link])
                    share = amplitude_of(amplitude, cell, now[1], link) ** 2
                    air.noise[cell, group, u, rbl % LANES] += (
                        share * heard[link, group, rbl % LANES]
                    )
            sinr = load(air.signal, cell, group, u) / load(air.noise, cell, group, u)
            reached = mcs_rate(table, sinr)
            for rbl in rbls:
                plan.failed[rbl, u] = lane(reached, rbl % LANES) < plan.rate[rbl, u]


@inner
def _listen(
    network: Network,
    air: OnAir,
    now: tuple[int, int, Ints, Ints],
    link: int,
    channel: Floats,
    heard: Floats,
) -> None:
    """Write what one link hears of all other sites' streams, [RBL groups, LANES]."""
    cell, index, n_chosen, chosen = now
    for group in range(len(heard)):
        store(heard, group, splat(0.0))
    ue, pair = divmod(link, network.n_pairs)
    own = cell % network.n_sites
    for k in range(network.n_sites - 1):
        other = cell - own + k + (k >= own)
        crossing = (ue * (network.n_sites - 1) + k) * network.n_pairs + pair
        weights, n = air.weights[other], n_chosen[other]
        # The next site's paths come from memory while this one's are summed.
        for ahead in range(k + (k > 0), min(k + 2, network.n_sites - 1)):
            site = cell - own + ahead + (ahead >= own)
            its_crossing = crossing + (ahead - k) * network.n_pairs
            for i in range(n_chosen[site]):
                prefetch_channel(network.fading, cell, its_crossing, chosen[site, i], i == 0)
        for i in range(n):
            write_channel(network.fading, cell, index, crossing, chosen[other, i], i, channel)
        for group in range(len(heard)):
            total = load(heard, group)
            for stream in range(n):
                through = splat(0j)
                for i in range(n):
                    entry = load_complex(channel, group, crossing, i)
                    through = multiply_add(entry, load_complex(weights, group, i, stream), through)
                total += abs2(through)
            store(heard, group, total)


@inner
def score_network(network: Network | None, number: int, n_blocks: int, gm: Floats) -> None:
    """Give each site of a network the GM over all its UEs."""
    if network is None:
        return
    whole = geometric_mean(network.delivered[number], n_blocks)
    for cell in range(number * network.n_sites, (number + 1) * network.n_sites):
        gm[cell] = whole
