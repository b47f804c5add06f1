"""The paths and the full matrices behind a drop, which no step needs."""

import numpy as np

from mmwave_gym.compiled.jit import Complexes, Floats, kernel, row, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    store,
)
from mmwave_gym.radio.codebook import (
    array_response,
)
from mmwave_gym.radio.delays import DelayFading, draw_delays
from mmwave_gym.radio.fading import PathFading, path_turns
from mmwave_gym.radio.paths import (
    Paths,
)


def paths_in_block(source, cell: int, index: int) -> tuple[Paths, Floats]:
    """Return a cell's paths in one mega block, and their phases [paths] in turns."""
    paths, turns = row(source.paths, cell), zeros(*source._phases.spin.shape[1:])
    write_turns(source._phases, cell, index, turns)
    if isinstance(source.fading, DelayFading):
        write_delays(source.fading, cell, index)
        power, delay_ns = paths.power * source.fading.share[cell], source.fading.delay_ns[cell]
        paths = paths._replace(power=power, delay_ns=delay_ns.copy())
    return paths, turns.ravel()


def channel_matrices(source, cell: int, index: int) -> Complexes:
    """Return a mega block's full matrices [UEs, RBLs, UE antennas, BS antennas], as SNRs."""
    config, (paths, phases) = source.config, paths_in_block(source, cell, index)
    rbls_ghz = config.carrier_ghz + source._band.spacing * (
        np.arange(config.n_rbls) - config.n_rbls / 2
    )
    ends = source._phases.first_bundle[cell] * LANES
    matrices = []
    for own in map(slice, ends[:-1], ends[1:]):
        turns = phases[own] - np.outer(rbls_ghz, paths.delay_ns[own])
        amplitude = np.sqrt(paths.power[own]) * np.exp(2j * np.pi * turns)
        arrival = array_response(paths.ue_sine[own], config.n_ue_antennas)
        departure = array_response(paths.bs_sine[own], config.n_bs_antennas)
        matrices.append((amplitude[:, None, :] * arrival.T) @ departure.conj())
    return np.array(matrices)


@kernel
def write_turns(fading: PathFading, cell: int, index: int, turns: Floats) -> None:
    """Write the phases [bundles, LANES] of one mega block."""
    for ue in range(fading.key.shape[1]):
        for bundle in range(fading.first_bundle[cell, ue], fading.first_bundle[cell, ue + 1]):
            store(turns, bundle, path_turns(fading, cell, index, ue, bundle))


@kernel
def write_delays(fading: DelayFading, cell: int, index: int) -> None:
    """Draw the delays and shares of one mega block."""
    for ue in range(fading.n_clusters.shape[1]):
        draw_delays(fading, cell, index, ue)
