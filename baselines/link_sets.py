"""Every set of links that an RBL could serve, and the search for the best beam set over them."""

import itertools
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, inner, kernel, zeros
from mmwave_gym.compiled.lanes import LANES, lane_sum, load, maximum, splat, store
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.workspace import Streams

MAX_LINK_SETS = 300_000
MAX_SUBSETS = 700_000
MAX_VALUES = 20_000_000
"""Link sets times RBLs, which is what takes memory."""


class LinkSets(NamedTuple):
    """A drop's link sets, and the subsets of its beams, both from the empty one up to size L."""

    links: Ints  # [link sets, L]: in the order of their beams, then -1
    subset_of: Ints  # [link sets]: the subset that holds just its beams
    beams: Ints  # [subsets, L]: rising, then -1
    size: Ints  # [subsets]
    smaller: Ints  # [subsets, L]: the subset without each of its beams
    first_full: int  # the subsets from here on have L beams: they are the beam sets


def count_choices(options: Ints, most: int) -> list[int]:
    """Count the ways to take k beams and one of the `options` of each, for k from 0 to `most`."""
    # They are the coefficients of Π (1 + options·x), kept as Python's unbounded integers.
    counts = np.array([1] + [0] * most, object)
    for count in options.tolist():
        counts[1:] += count * counts[:-1]
    return list(counts)


def check_link_sets(
    beam_of: Ints, n_beams: int, config: Config, n_rbls: int, growth: int = 1
) -> None:
    """Refuse a drop with too many link sets, without listing them.

    Each link past a set's fourth multiplies the work that it takes by `growth`.
    """
    n_links = np.maximum(np.bincount(beam_of, minlength=n_beams), 1)
    most = min(config.n_rf_chains, n_beams)
    counts = count_choices(n_links, most)[1:]
    if config.beam_pairs > 1 and len(beam_of) == config.n_links:
        # A UE has one link at most, but every subset of the beams is listed all the same.
        by_ue = count_choices(np.full(config.n_ues, config.beam_pairs), most)[1:]
        n_subsets = sum(count_choices(np.ones(n_beams, np.int64), most))
        if sum(by_ue) < sum(counts) and n_subsets <= MAX_SUBSETS:
            counts = by_ue
    work = sum(count * growth ** max(size - 4, 0) for size, count in enumerate(counts, 1))
    limit = min(MAX_LINK_SETS, MAX_VALUES // n_rbls)
    if work > limit:
        weighed = f", as costly as {_shown(work)} small ones" if work > sum(counts) else ""
        raise InputError(
            f"An exact search of this drop would try up to {_shown(sum(counts))} link sets in "
            f"every RBL{weighed}, and the limit is {limit:,}. Use greedy in its place, or lower "
            "n_ues or n_rf_chains."
        )


def _shown(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.1e}"


def link_sets(block: Block, n_rf_chains: int) -> LinkSets:
    """List the sets with at most one link for each beam and each UE."""
    drop = tuple(block.beam_of.tolist()), tuple(block.ue_of.tolist()), len(block.gram)
    return _link_sets(*drop, n_rf_chains)


@lru_cache(maxsize=2)
def _link_sets(
    beam_of: tuple[int, ...], ue_of: tuple[int, ...], n_beams: int, n_rf_chains: int
) -> LinkSets:
    size = min(n_rf_chains, n_beams)
    on_beam = [[link for link, own in enumerate(beam_of) if own == b] for b in range(n_beams)]
    subsets = [s for k in range(size + 1) for s in itertools.combinations(range(n_beams), k)]
    number = {subset: place for place, subset in enumerate(subsets)}
    found = [
        (links, place)
        for place, subset in enumerate(subsets)
        for links in itertools.product(*(on_beam[beam] for beam in subset))
        if len({ue_of[link] for link in links}) == len(links)
    ]

    def table(rows: list[tuple[int, ...]]) -> Ints:
        return np.array([row + (-1,) * (size - len(row)) for row in rows], np.int64)

    return LinkSets(
        links=table([links for links, _ in found]),
        subset_of=np.array([place for _, place in found], np.int64),
        beams=table(subsets),
        size=np.array([len(subset) for subset in subsets], np.int64),
        smaller=table([tuple(number[s[:i] + s[i + 1 :]] for i in range(len(s))) for s in subsets]),
        first_full=number[tuple(range(size))],
    )


@inner
def precode_set(
    zero_forcing: bool, block: Block, sets: LinkSets, number: int, group: int, streams: Streams
) -> int:
    """Put one link set on all the RBLs of a group, precode it, and return its size."""
    subset = sets.subset_of[number]
    size = sets.size[subset]
    for u in range(size):
        store(streams.link, u, splat(sets.links[number, u]))
    precode(zero_forcing, block, group, sets.beams[subset][:size], streams)
    return size  # type: ignore[no-any-return]


def beam_set_totals(sets: LinkSets, values: Floats) -> Floats:
    """Return [beam sets]: the value of each one's best link set, summed over the RBLs.

    `values` is [RBL groups, link sets, LANES].
    """
    totals = np.zeros(len(sets.beams) - sets.first_full)
    _sum_best(sets, values, zeros(len(sets.beams), LANES), totals)
    return totals


@kernel
def _sum_best(sets: LinkSets, values: Floats, best: Floats, totals: Floats) -> None:
    """A subset's best link set uses all its beams, or is the best of a subset one beam smaller."""
    for group in range(len(values)):
        for subset in range(len(best)):
            store(best, subset, splat(0.0))
        for number in range(len(sets.links)):
            subset = sets.subset_of[number]
            store(best, subset, maximum(load(values, group, number), load(best, subset)))
        for subset in range(len(best)):
            value = load(best, subset)
            for place in range(sets.size[subset]):
                value = maximum(load(best, sets.smaller[subset, place]), value)
            store(best, subset, value)
            if subset >= sets.first_full:
                totals[subset - sets.first_full] += lane_sum(value)


def members(sets: LinkSets, beam_set: int) -> Ints:
    """Return the numbers of the link sets that fit under a beam set."""
    # The padding of -1 reads the last entry, which allows it.
    allowed = np.zeros(sets.beams[-1, -1] + 2, bool)
    allowed[sets.beams[sets.first_full + beam_set]] = allowed[-1] = True
    fits = np.logical_and.reduce(allowed[sets.beams], axis=1)
    return np.flatnonzero(fits[sets.subset_of])


def best_per_rbl(values: Floats, among: Ints, n_rbls: int) -> Ints:
    """Return [RBLs]: the most valuable of some link sets in each."""
    best: Ints = among[values[:, among].argmax(axis=1).ravel()[:n_rbls]]
    return best
