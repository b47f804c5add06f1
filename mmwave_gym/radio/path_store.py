"""Room for drawn paths, and their way from a draw to the factors that fading works on."""

import math
from typing import NamedTuple

import numpy as np

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner, zeros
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
from mmwave_gym.radio.codebook import (
    FoldedCodebook,
    project,
)
from mmwave_gym.radio.delays import DelayFading
from mmwave_gym.radio.fading import Band, PathFading, load_bundle, set_delays
from mmwave_gym.radio.paths import (
    PathModel,
    Paths,
    draw_cluster_count,
    draw_paths,
)
from mmwave_gym.radio.randomness import CHANNELS, Key, derive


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

    @classmethod
    def allocate(cls, config: Config) -> "Scratch":
        """Make room for one UE."""
        return cls(
            folded=zeros(max(config.n_bs_beams, config.n_ue_beams), 2, LANES),
            at_ue=zeros(config.n_ue_beams, bundles_for(config, 1), 2, LANES),
            mean_snr=zeros(config.n_bs_beams, config.n_ue_beams),
        )


def bundles_for(config: Config, n_ues: int) -> int:
    """Return a count of bundles that `n_ues` exceed with a chance below 1e-17."""
    mean = n_ues * config.mean_clusters
    clusters = n_ues + math.ceil(mean + 9 * math.sqrt(mean)) + 25
    return n_groups(clusters * config.paths_per_cluster) + n_ues


class PathStore:
    """The paths from one BS to each of `n_ues`, in each of many cells, and their fading."""

    def __init__(self, config: Config, n_cells: int, n_ues: int, n_beams: int) -> None:
        self.config, self._model, self._band = config, PathModel.of(config), Band.of(config)
        n_bundles = bundles_for(config, n_ues)
        self.paths = Paths(*zeros(len(Paths._fields), n_cells, n_bundles * LANES))
        self._n_clusters = zeros(n_cells, n_ues, dtype=np.int64)
        sizes = n_cells, n_ues, n_beams, n_bundles, bundles_for(config, 1)
        self._phases = phases = PathFading.allocate(config, *sizes)
        self.fading: PathFading | DelayFading = phases
        if config.fading == "delays":
            self.fading = DelayFading.around(phases, self._model, self._band, self._n_clusters)

    def copy_drop(self, cell: int, source: int) -> None:
        """Give a cell the paths that another has just drawn."""
        phases = self._phases
        used = phases.first_bundle[source, -1]  # Over half of the room is spare.
        for array in (self._n_clusters, phases.key, phases.first_bundle, phases.phased_for):
            array[cell] = array[source]
        for array in (phases.at_ue, phases.ramp, phases.stride, phases.spin):
            array[cell, :used] = array[source, :used]
        for array in self.paths:
            array[cell, : used * LANES] = array[source, : used * LANES]
        phases.at_bs[cell, :, :used] = phases.at_bs[source, :, :used]


@inner
def key_of_ue(seed: np.uint64, ue: int, attempt: int) -> Key:
    """Return the key of one attempt to draw a UE."""
    return derive(derive(derive(Key(seed), CHANNELS), ue), attempt)


@inner
def draw_bundles(
    model: PathModel, key: Key, ground_m: float, heading: float, paths: Paths, first: int, room: int
) -> int:
    """Draw a UE's paths from bundle `first` on. Return their end, or -1 if they pass `room`."""
    n_paths = draw_cluster_count(model, key) * model.paths_per_cluster
    end = first + (n_paths + LANES - 1) // LANES
    if end - first > room or end * LANES > len(paths.power):
        return -1
    draw_paths(model, key, ground_m, heading, paths, first * LANES)
    for padding in range(first * LANES + n_paths, end * LANES):
        paths.power[padding] = 0.0
    return end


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
