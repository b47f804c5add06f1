"""From the links served in an RBL to the gains between their streams."""

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inlined, inner
from mmwave_gym.compiled.lanes import (
    Lanes,
    abs2,
    any_lane,
    conj,
    lane_max,
    load,
    load_complex,
    maximum,
    minimum,
    multiply_add,
    real_part,
    splat,
    sqrt,
    store,
    where,
)
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.workspace import Streams

# H counts as singular when a squared pivot is this small, once each row's largest entry is 1.
SINGULAR = 1e-26


@inner
def precode(zero_forcing: bool, block: Block, group: int, beams: Ints, streams: Streams) -> None:
    """From `streams.link`, compute the streams' weights and gains."""
    gather_channel(block, group, beams, streams.link, streams.weight, streams.matrix, 0.0)
    if zero_forcing:
        zero_force(block.gram, beams, streams.link, streams.matrix, streams.gain)
        return
    for u in range(len(beams)):
        for n in range(len(beams)):
            store(streams.cross, u, n, abs2(load_complex(streams.matrix, u, n)))
        store(streams.gain, u, load(streams.cross, u, u))
        store(streams.cross, u, u, splat(0.0))


@inner
def gather_channel(
    block: Block,
    group: int,
    beams: Ints,
    links: Floats,
    weight: Floats,
    matrix: Floats,
    least: float,
) -> None:
    """Write H, with a row per link and a column per beam. An idle stream's row is zero.

    So is the column of a beam whose link is under `least`: 0 leaves idle beams out, and -1 none.
    """
    for u in range(len(beams)):
        store(weight, u, splat(0.0))
        for n in range(len(beams)):
            store(matrix, u, n, splat(0j))
        # The lanes may serve different links: take one at a time.
        waiting = load(links, u)
        while any_lane(waiting >= 0.0):
            link = int(lane_max(waiting))
            here = waiting == link
            store(weight, u, where(here, block.weight[link], load(weight, u)))
            for n in range(len(beams)):
                entry = load_complex(block.channel, group, link, beams[n])
                wanted = here & (load(links, n) >= least)
                store(matrix, u, n, where(wanted, entry, load_complex(matrix, u, n)))
            waiting = where(here, -1.0, waiting)


@inner
def zero_force(gram: Complexes, beams: Ints, links: Floats, matrix: Floats, gain: Floats) -> None:
    """Write each stream's gain 1 / (aₖᴴ·C·aₖ), with aₖ column k of H⁻¹ and C the Gram matrix."""
    size = len(beams)
    for u in range(size):  # A one on the diagonal keeps an idle stream apart from the others.
        store(matrix, u, u, where(load(links, u) < 0.0, 1.0, load_complex(matrix, u, u)))
    regular = invert(size, matrix) > SINGULAR
    for k in range(size):
        radiated = radiated_power(gram, beams, matrix, size + k)
        carries = regular & (load(links, k) >= 0.0) & (radiated > 0.0)
        store(gain, k, where(carries, 1.0 / radiated, 0.0))


@inlined
def radiated_power(gram: Complexes, beams: Ints, matrix: Floats, column: int) -> Lanes:
    """Return aᴴ·C·a of one column of `matrix`."""
    radiated = splat(0.0)
    for i in range(len(beams)):
        entry = load_complex(matrix, i, column)
        mixed = entry * gram[beams[i], beams[i]].real
        for j in range(i):  # C is Hermitian, so each pair counts twice.
            mixed += load_complex(matrix, j, column) * (2 * gram[beams[i], beams[j]])
        radiated += real_part(conj(entry) * mixed)
    return radiated


@inner
def invert(size: int, matrix: Floats) -> Lanes:
    """Write the inverse of matrix[:size, :size] beside it, by Gauss-Jordan elimination.

    Returns the smallest squared pivot. Where that is near zero, the inverse means nothing.
    """
    for i in range(size):
        largest = splat(1e-300)
        for j in range(size):
            largest = maximum(abs2(load_complex(matrix, i, j)), largest)
        scale = 1.0 / sqrt(largest)
        for j in range(size):
            store(matrix, i, j, load_complex(matrix, i, j) * scale)
            store(matrix, i, size + j, splat(0j))
        store(matrix, i, size + i, splat(1 + 0j) * scale)
    smallest = splat(1.0)
    for k in range(size):
        for i in range(k + 1, size):
            # Swapping only for a pivot twice as large is about as stable, and far rarer.
            swap = abs2(load_complex(matrix, i, k)) > 4.0 * abs2(load_complex(matrix, k, k))
            if any_lane(swap):
                for j in range(k, 2 * size):
                    upper, lower = load_complex(matrix, k, j), load_complex(matrix, i, j)
                    store(matrix, k, j, where(swap, lower, upper))
                    store(matrix, i, j, where(swap, upper, lower))
        pivot = load_complex(matrix, k, k)
        smallest = minimum(abs2(pivot), smallest)
        reciprocal = conj(pivot) * (1.0 / maximum(abs2(pivot), SINGULAR))
        for j in range(k + 1, 2 * size):
            store(matrix, k, j, load_complex(matrix, k, j) * reciprocal)
        for i in range(size):
            if i != k:
                factor = load_complex(matrix, i, k)
                for j in range(k + 1, 2 * size):
                    entry = load_complex(matrix, i, j) - factor * load_complex(matrix, k, j)
                    store(matrix, i, j, entry)
    return smallest


@inner
def scale_precoder(zero_forcing: bool, n: int, streams: Streams) -> None:
    """Write the configured A, once `precode` has run. A stream that ZF cannot serve is silent."""
    for u in range(n):
        gain = load(streams.gain, u)
        for i in range(n):
            if zero_forcing:
                entry = where(gain > 0.0, load_complex(streams.matrix, i, n + u) * sqrt(gain), 0j)
            else:
                entry = splat(1 + 0j if i == u else 0j)
            store(streams.matrix, i, n + u, entry)


@inner
def received(n: int, u: int, matrix: Floats, power: Floats) -> tuple[Lanes, Lanes]:
    """Return a stream's signal, and its noise and interference, once H stands beside A."""
    signal, noise = splat(0.0), splat(1.0)
    for other in range(n):
        through = splat(0j)
        for i in range(n):
            weight = load_complex(matrix, i, n + other)
            through = multiply_add(load_complex(matrix, u, i), weight, through)
        if other == u:
            signal = abs2(through) * load(power, other)
        else:
            noise += abs2(through) * load(power, other)
    return signal, noise
