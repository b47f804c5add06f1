"""The built-in channel source: draw each UE's paths, project them on the codebooks, and align."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner, kernel, row, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    abs2,
    conj,
    lane_sum,
    load_complex,
    n_groups,
    splat,
    sqrt,
    store,
)
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop, best_pairs, fill_slots
from mmwave_gym.radio.codebook import (
    FoldedCodebook,
    array_response,
    gram_matrix,
    project,
    sector_codebook,
)
from mmwave_gym.radio.delays import DelayFading, draw_delays
from mmwave_gym.radio.fading import Band, PathFading, load_bundle, path_turns, set_delays
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.radio.paths import (
    PHASES,
    PathModel,
    Paths,
    draw_cluster_count,
    draw_distance,
    draw_paths,
)
from mmwave_gym.radio.randomness import CHANNELS, Key, derive

MAX_ATTEMPTS = 1000
_DRAWN, _UNCOVERED, _OUT_OF_ROOM = range(3)


class Radio(NamedTuple):
    """What all drops share."""

    bs: FoldedCodebook
    ue: FoldedCodebook
    gram: Complexes  # [BS beams, BS beams]
    least_snr: float  # the mean SNR that counts as coverage
    band: Band


class Scratch(NamedTuple):
    """Room to align one UE."""

    folded: Floats  # [beams of the larger codebook, 2, LANES]
    at_ue: Floats  # [UE beams, bundles, 2, LANES]: a_RXᴴ·v
    mean_snr: Floats  # [BS beams, UE beams]


class ClusteredSource:
    """The `ChannelSource` of the paper's clustered wideband model."""

    def __init__(self, config: Config, n_cells: int) -> None:
        self.config = config
        self.linear_codebook = sector_codebook(config.n_bs_antennas, config.n_bs_beams)
        self._model, self._judge = PathModel.of(config), _coverage_judge(config, n_cells)
        judges_coverage = config.require_coverage and self._judge is None
        self._radio = Radio(
            bs=FoldedCodebook.of(self.linear_codebook),
            ue=FoldedCodebook.of(sector_codebook(config.n_ue_antennas, config.n_ue_beams)),
            gram=gram_matrix(self.linear_codebook),
            least_snr=float(McsTable.of(config).thresholds[0]) if judges_coverage else 0.0,
            band=Band.of(config),
        )
        n_bundles = self._room(config.n_ues)
        self.drops = Drop.allocate(config, n_cells)
        self.paths = Paths(*zeros(len(Paths._fields), n_cells, n_bundles * LANES))
        self._n_clusters, self._attempts = zeros(2, n_cells, config.n_ues, dtype=np.int64)
        self._phases = phases = PathFading.allocate(config, n_cells, n_bundles, self._room(1))
        self.fading: PathFading | DelayFading = phases
        if config.fading == "delays":
            self.fading = DelayFading.around(
                phases, self._model, self._radio.band, self._n_clusters
            )

    def _room(self, n_ues: int) -> int:
        """Return a count of bundles that `n_ues` exceed with a chance below 1e-17."""
        mean = n_ues * self.config.mean_clusters
        clusters = n_ues + math.ceil(mean + 9 * math.sqrt(mean)) + 25
        return n_groups(clusters * self.config.paths_per_cluster) + n_ues

    def draw(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        """Give each of `cells` the drop of its seed."""
        config = self.config
        scratch = Scratch(
            folded=zeros(max(config.n_bs_beams, config.n_ue_beams), 2, LANES),
            at_ue=zeros(config.n_ue_beams, self._room(1), 2, LANES),
            mean_snr=zeros(config.n_bs_beams, config.n_ue_beams),
        )
        self._attempts[cells] = 0
        if self._judge is not None:  # Each UE is then the one that the judge kept.
            self._judge.draw(cells, seeds)
            self._attempts[cells] = self._judge._attempts[cells]
        written = self._attempts, self.paths, self._n_clusters, self.drops, self._phases
        status = draw_drops(self._model, self._radio, cells, seeds, *written, scratch)
        if status == _UNCOVERED:
            raise InputError(
                f"The cell covers almost nobody: {MAX_ATTEMPTS:,} UEs in a row had a mean SNR "
                f"under {config.mcs_thresholds_db[0]:g} dB. Raise tx_power_dbm "
                f"({config.tx_power_dbm:g}), lower radius_m ({config.radius_m:g}), or switch "
                "require_coverage off."
            )
        if status == _OUT_OF_ROOM:
            raise RuntimeError("A drop has more clusters than there is room for.")

    def paths_in_block(self, cell: int, index: int) -> tuple[Paths, Floats]:
        """Return a cell's paths in one mega block, and their phases [paths] in turns."""
        paths, turns = row(self.paths, cell), zeros(*self._phases.spin.shape[1:])
        write_turns(self._phases, cell, index, turns)
        if isinstance(self.fading, DelayFading):
            write_delays(self.fading, cell, index)
            power, delay_ns = paths.power * self.fading.share[cell], self.fading.delay_ns[cell]
            paths = paths._replace(power=power, delay_ns=delay_ns.copy())
        return paths, turns.ravel()

    def channel_matrices(self, cell: int, index: int) -> Complexes:
        """Return a mega block's full matrices [UEs, RBLs, UE antennas, BS antennas], as SNRs.

        No step needs them: they are for export to other tools.
        """
        config, (paths, phases) = self.config, self.paths_in_block(cell, index)
        rbls_ghz = config.carrier_ghz + self._radio.band.spacing * (
            np.arange(config.n_rbls) - config.n_rbls / 2
        )
        ends = self._phases.first_bundle[cell] * LANES
        matrices = []
        for own in map(slice, ends[:-1], ends[1:]):
            turns = phases[own] - np.outer(rbls_ghz, paths.delay_ns[own])
            amplitude = np.sqrt(paths.power[own]) * np.exp(2j * np.pi * turns)
            arrival = array_response(paths.ue_sine[own], config.n_ue_antennas)
            departure = array_response(paths.bs_sine[own], config.n_bs_antennas)
            matrices.append((amplitude[:, None, :] * arrival.T) @ departure.conj())
        return np.array(matrices)


def _coverage_judge(config: Config, n_cells: int) -> ClusteredSource | None:
    """Return the source whose codebooks decide who is covered, unless they are the cell's own."""
    sizes = (
        config.coverage_bs_beams or config.n_bs_beams,
        config.coverage_ue_beams or config.n_ue_beams,
    )
    if not config.require_coverage or sizes == (config.n_bs_beams, config.n_ue_beams):
        return None
    own = {"coverage_bs_beams": 0, "coverage_ue_beams": 0, "beam_pairs": 1}
    return ClusteredSource(config.replace(n_bs_beams=sizes[0], n_ue_beams=sizes[1], **own), n_cells)


@inner
def measure_pairs(
    radio: Radio, paths: Paths, first: int, end: int, at_bs: Floats, scratch: Scratch
) -> None:
    """Project a UE's bundles on both codebooks, and sum each beam pair's mean SNR."""
    for bundle in range(first, end):
        project(radio.bs, load_bundle(paths.bs_sine, bundle), scratch.folded, at_bs, bundle)
        arrival = load_bundle(paths.ue_sine, bundle)
        project(radio.ue, arrival, scratch.folded, scratch.at_ue, bundle - first)
    for bs_beam in range(scratch.mean_snr.shape[0]):
        for ue_beam in range(scratch.mean_snr.shape[1]):
            total = splat(0.0)
            for bundle in range(first, end):
                gain = abs2(load_complex(at_bs, bs_beam, bundle))
                gain *= abs2(load_complex(scratch.at_ue, ue_beam, bundle - first))
                total += load_bundle(paths.power, bundle) * gain
            scratch.mean_snr[bs_beam, ue_beam] = lane_sum(total)


@inner
def prepare_fading(
    radio: Radio,
    paths: Paths,
    pairs: Ints,
    scratch: Scratch,
    fading: PathFading,
    cell: int,
    ue: int,
) -> None:
    """Compute the factors of a UE's channel that no mega block changes."""
    first = fading.first_bundle[cell, ue]
    for bundle in range(first, fading.first_bundle[cell, ue + 1]):
        ramp, stride = fading.ramp[cell, bundle], fading.stride[cell, bundle]
        delayed = set_delays(radio.band, load_bundle(paths.delay_ns, bundle), ramp, stride)
        amplitude = sqrt(load_bundle(paths.power, bundle)) * delayed
        for pair in range(len(pairs)):
            received = conj(load_complex(scratch.at_ue, pairs[pair, 1], bundle - first))
            store(fading.at_ue, cell, bundle, pair, amplitude * received)
        store(fading.spin, cell, bundle, load_bundle(paths.spin, bundle))
    fading.phased_for[cell, ue] = -1


@inner
def record_ue(
    distance_m: float, paths: Paths, first: int, end: int, mean_snr: Floats, drop: Drop, ue: int
) -> None:
    """Note a UE's mean gains, and where a picture should show it."""
    n_pairs = len(drop.pairs) // len(drop.position)
    for link in range(ue * n_pairs, (ue + 1) * n_pairs):
        for beam in range(len(mean_snr)):
            drop.codebook_gain[link, beam] = mean_snr[beam, drop.pairs[link, 1]]
    strongest = first * LANES
    for path in range(first * LANES, end * LANES):
        if paths.power[path] > paths.power[strongest]:
            strongest = path
    drop.position[ue, 0], drop.position[ue, 1] = distance_m, paths.bs_sine[strongest]


@kernel
def draw_drops(
    model: PathModel,
    radio: Radio,
    cells: Ints,
    seeds: NDArray[np.uint64],
    attempts: Ints,
    all_paths: Paths,
    n_clusters: Ints,
    drops: Drop,
    fading: PathFading,
    scratch: Scratch,
) -> int:
    """Draw and align the UEs of each cell, again where one is out of coverage.

    `attempts` [cells, UEs] has the draw to begin with, and gets the one that was kept.
    """
    n_pairs = fading.at_ue.shape[2]
    for place in range(len(cells)):
        cell, drop_key = cells[place], derive(Key(seeds[place]), CHANNELS)
        paths, drop = row(all_paths, cell), row(drops, cell)
        for ue in range(len(drop.position)):
            first = fading.first_bundle[cell, ue]
            pairs = drop.pairs[ue * n_pairs : (ue + 1) * n_pairs]
            for attempt in range(attempts[cell, ue], MAX_ATTEMPTS):
                attempts[cell, ue] = attempt
                key = derive(derive(drop_key, ue), attempt)
                n_clusters[cell, ue] = draw_cluster_count(model, key)
                n_paths = n_clusters[cell, ue] * model.paths_per_cluster
                end = first + (n_paths + LANES - 1) // LANES
                if end > fading.at_bs.shape[2] or end - first > scratch.at_ue.shape[1]:
                    return _OUT_OF_ROOM
                draw_paths(model, key, paths, first * LANES)
                for padding in range(first * LANES + n_paths, end * LANES):
                    paths.power[padding] = 0.0
                measure_pairs(radio, paths, first, end, fading.at_bs[cell], scratch)
                best_pairs(scratch.mean_snr, pairs)
                if scratch.mean_snr[pairs[0, 0], pairs[0, 1]] >= radio.least_snr:
                    break
            else:
                return _UNCOVERED
            fading.key[cell, ue], fading.first_bundle[cell, ue + 1] = derive(key, PHASES), end
            prepare_fading(radio, paths, pairs, scratch, fading, cell, ue)
            record_ue(draw_distance(model, key), paths, first, end, scratch.mean_snr, drop, ue)
        fill_slots(drop, radio.gram)
    return _DRAWN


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
