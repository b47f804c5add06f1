"""Fast fading: changing phases on a drop's paths, summed into effective channels.

The channel from beam b to a link in RBL q is the sum over the UE's paths of

    √power · (vᴴ·a_RX) · exp(-j2πτ·f₀) · exp(jφ) · (a_TXᴴ·w_b) · exp(-j2πτ·q·Δf)
    └──────────── at_ue ─────────────┘   phase    └── at_bs ──┘  └ ramp, stride ┘

All but the phase are fixed for a drop. The phase is drawn anew in every mega block, or turns by the
path's Doppler shift. Paths are stored in bundles of LANES.

Here f₀ is the centre of the first group of RBLs, so q runs from -3.5 to 3.5 within a group, and the
stride moves on to the next. Lanes q and -q then turn by opposite angles ±θ, and one real number,
cos θ + sin θ, serves for the complex exp(jθ). That is the Hartley transform's trick, and it halves
both the work and the memory. If H is the sum with that ramp, the channel is
((1 + j)·H[q] + (1 - j)·H[-q]) / 2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.elementary import phasor
from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner, unrolled, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    Lanes,
    lane,
    load,
    load_complex,
    multiply_add,
    n_groups,
    prefetch,
    real_part,
    reverse,
    splat,
    store,
    uniforms,
)
from mmwave_gym.config import Config
from mmwave_gym.radio.randomness import derive


class PathFading(NamedTuple):
    """The `Fading` of the built-in model."""

    doppler: bool  # whether phases turn, or are drawn anew
    key: NDArray[np.uint64]  # [cells, UEs]: the key of each UE's phases
    first_bundle: Ints  # [cells, UEs + 1]: where each UE's bundles start
    at_bs: Floats  # [cells, BS beams, bundles, 2, LANES]
    at_ue: Floats  # [cells, bundles, M, 2, LANES]
    ramp: Floats  # [cells, bundles, paths, LANES]: cos θ + sin θ over an RBL group
    stride: Floats  # [cells, bundles, 2, LANES]: its turn from one RBL group to the next
    spin: Floats  # [cells, bundles, LANES]: the turns of φ in one mega block
    phased: Floats  # [cells, bundles, M, 2, LANES]: at_ue · exp(jφ)
    phased_for: Ints  # [cells, UEs]: the mega block that `phased` is for, or -1
    amplitude: Floats  # [cells, a UE's bundles, 2, LANES]: room for the link and beam in hand
    in_band: Floats  # [RBL groups, LANES]: 1 for an RBL, 0 for padding

    @classmethod
    def allocate(
        cls, config: Config, n_cells: int, n_ues: int, n_beams: int, n_bundles: int, per_ue: int
    ) -> "PathFading":
        """Make room for `n_bundles` in each cell, and up to `per_ue` of them for one UE."""
        rbls = np.arange(n_groups(config.n_rbls) * LANES).reshape(-1, LANES)
        return cls(
            doppler=config.fading == "doppler",
            key=zeros(n_cells, n_ues, dtype=np.uint64),
            first_bundle=zeros(n_cells, n_ues + 1, dtype=np.int64),
            at_bs=zeros(n_cells, n_beams, n_bundles, 2, LANES),
            at_ue=zeros(n_cells, n_bundles, config.beam_pairs, 2, LANES),
            ramp=zeros(n_cells, n_bundles, LANES, LANES),
            stride=zeros(n_cells, n_bundles, 2, LANES),
            spin=zeros(n_cells, n_bundles, LANES),
            phased=zeros(n_cells, n_bundles, config.beam_pairs, 2, LANES),
            phased_for=zeros(n_cells, n_ues, dtype=np.int64),
            amplitude=zeros(n_cells, per_ue, 2, LANES),
            in_band=(rbls < config.n_rbls).astype(float),
        )

    def write_channel(
        self, cell: int, index: int, link: int, beam: int, slot: int, channel: Floats
    ) -> None:
        """Give the link's paths the phases of a mega block, and sum them through one beam."""
        ue = link // self.at_ue.shape[2]
        if self.phased_for[cell, ue] != index:
            self.phased_for[cell, ue] = index
            for bundle in range(self.first_bundle[cell, ue], self.first_bundle[cell, ue + 1]):
                turn_bundle(self, cell, bundle, phasor(path_turns(self, cell, index, ue, bundle)))
        sum_paths(self, cell, link, beam, slot, channel)

    def prefetch_channel(self, cell: int, link: int, beam: int, is_first: bool) -> None:
        """Many cells' paths outgrow the caches, in stretches too short for the processor to see."""
        ue, pair = divmod(link, self.at_ue.shape[2])
        for bundle in range(self.first_bundle[cell, ue], self.first_bundle[cell, ue + 1]):
            _prefetch_rows(self.at_bs[cell, beam, bundle], 2)
            if is_first:
                prefetch(self.spin, cell, bundle)
                _prefetch_rows(self.at_ue[cell, bundle, pair], 2)
                _prefetch_rows(self.phased[cell, bundle, pair], 2)
                _prefetch_rows(self.stride[cell, bundle], 2)
                _prefetch_rows(self.ramp[cell, bundle], LANES)


class Band(NamedTuple):
    """Where the RBLs lie, in GHz."""

    centre: float  # of the first group of RBLs
    spacing: float
    offsets: Floats  # [LANES]: the RBLs of a group, from its centre

    @classmethod
    def of(cls, config: Config) -> "Band":
        """Read it from `config`."""
        spacing = config.rbl_spacing_mhz / 1000
        centre = config.carrier_ghz + (LANES - 1 - config.n_rbls) * spacing / 2
        return cls(centre, spacing, spacing * (np.arange(LANES) - (LANES - 1) / 2))


@inlined
def path_turns(fading: PathFading, cell: int, index: int, ue: int, bundle: int) -> Lanes:
    """Return φ / 2π of a bundle's paths in a mega block."""
    key = derive(fading.key[cell, ue], 0 if fading.doppler else index)
    drawn = uniforms(key, (bundle - fading.first_bundle[cell, ue]) * LANES)
    return drawn + load(fading.spin, cell, bundle) * index


@inlined
def turn_bundle(fading: PathFading, cell: int, bundle: int, factor: Lanes) -> None:
    """Write `phased` as `at_ue` times a complex factor for each path."""
    for pair in range(fading.at_ue.shape[2]):
        at_ue = load_complex(fading.at_ue, cell, bundle, pair)
        store(fading.phased, cell, bundle, pair, at_ue * factor)


@inner
def set_delays(band: Band, delay_ns: Lanes, ramp: Floats, stride: Floats) -> Lanes:
    """Write one bundle's ramp and stride, and return its exp(-j2πτ·f₀)."""
    lead = -1.0 * delay_ns
    store(stride, phasor(lead * (LANES * band.spacing)))
    for path in range(LANES):
        store(ramp, path, real_part(phasor(lane(lead, path) * load(band.offsets)) * (1 - 1j)))
    return phasor(lead * band.centre)


@inlined
def sum_paths(
    fading: PathFading, cell: int, link: int, beam: int, slot: int, channel: Floats
) -> None:
    """Sum the link's phased paths through one beam, in every RBL."""
    ue, pair = divmod(link, fading.at_ue.shape[2])
    first, amplitude = fading.first_bundle[cell, ue], fading.amplitude[cell]
    n_bundles = fading.first_bundle[cell, ue + 1] - first
    for i in range(n_bundles):
        at_bs = load_complex(fading.at_bs, cell, beam, first + i)
        store(amplitude, i, load_complex(fading.phased, cell, first + i, pair) * at_bs)
    for group in range(len(channel)):
        total = splat(0j)
        for i in range(n_bundles):
            total += _sum_bundle(amplitude[i], fading.ramp[cell, first + i])
            stride = load_complex(fading.stride, cell, first + i)
            store(amplitude, i, load_complex(amplitude, i) * stride)
        total = total * (0.5 + 0.5j) + reverse(total) * (0.5 - 0.5j)
        store(channel, group, link, slot, total * load(fading.in_band, group))


@unrolled
def _sum_bundle(amplitude: Floats, ramp: Floats) -> Lanes:
    """Each bundle has a sum of its own, so that the processor can work on several at once."""
    total = splat(0j)
    for path in range(LANES):
        one = complex(amplitude[0, path], amplitude[1, path])
        total = multiply_add(one, load(ramp, path), total)
    return total


@unrolled
def _prefetch_rows(rows: Floats, n_rows: int) -> None:
    for row in range(LANES):
        if row < n_rows:
            prefetch(rows, row)


@inner
def load_bundle(values: Floats, bundle: int) -> Lanes:
    """Return one bundle's share of values [paths]."""
    return load(values[bundle * LANES : (bundle + 1) * LANES])
