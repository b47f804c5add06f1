"""Fast fading: new phases on a drop's paths, summed into effective channels.

The channel from beam b to a link in RBL q is the sum over the UE's paths of

    √power · (vᴴ·a_RX) · exp(-j2πτ·f₀) · exp(jφ) · (a_TXᴴ·w_b) · exp(-j2πτ·q·Δf)
    └──────────── at_ue ─────────────┘   phase    └── at_bs ──┘  └ ramp, stride ┘

All but the phase are fixed for a drop. Paths are stored in bundles of LANES.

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
from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    Lanes,
    load,
    load_complex,
    multiply_add,
    n_groups,
    reverse,
    splat,
    store,
)
from mmwave_gym.config import Config
from mmwave_gym.radio.randomness import derive, uniform


class PathFading(NamedTuple):
    """The `Fading` of the built-in model."""

    key: NDArray[np.uint64]  # [cells, UEs]: the key of each UE's phases
    first_bundle: Ints  # [cells, UEs + 1]: where each UE's bundles start
    at_bs: Floats  # [cells, BS beams, bundles, 2, LANES]
    at_ue: Floats  # [cells, bundles, M, 2, LANES]
    ramp: Floats  # [cells, bundles, paths, LANES]: cos θ + sin θ over an RBL group
    stride: Floats  # [cells, bundles, 2, LANES]: its turn from one RBL group to the next
    turns: Floats  # [cells, paths]: φ / 2π in the present mega block
    phased: Floats  # [cells, bundles, M, 2, LANES]: at_ue · exp(jφ)
    amplitude: Floats  # [cells, a UE's bundles, 2, LANES]: room for the link and beam in hand
    in_band: Floats  # [RBL groups, LANES]: 1 for an RBL, 0 for padding

    @classmethod
    def allocate(cls, config: Config, n_cells: int, n_bundles: int, per_ue: int) -> "PathFading":
        """Make room for `n_bundles` in each cell, and up to `per_ue` of them for one UE."""
        rbls = np.arange(n_groups(config.n_rbls) * LANES).reshape(-1, LANES)
        return cls(
            key=zeros(n_cells, config.n_ues, dtype=np.uint64),
            first_bundle=zeros(n_cells, config.n_ues + 1, dtype=np.int64),
            at_bs=zeros(n_cells, config.n_bs_beams, n_bundles, 2, LANES),
            at_ue=zeros(n_cells, n_bundles, config.beam_pairs, 2, LANES),
            ramp=zeros(n_cells, n_bundles, LANES, LANES),
            stride=zeros(n_cells, n_bundles, 2, LANES),
            turns=zeros(n_cells, n_bundles * LANES),
            phased=zeros(n_cells, n_bundles, config.beam_pairs, 2, LANES),
            amplitude=zeros(n_cells, per_ue, 2, LANES),
            in_band=(rbls < config.n_rbls).astype(float),
        )

    def start_block(self, cell: int, index: int) -> None:
        """Draw every path's phase."""
        n_ues, turns, first = self.key.shape[1], self.turns[cell], self.first_bundle[cell]
        for ue in range(n_ues):
            key, own = (
                derive(self.key[cell, ue], index),
                turns[first[ue] * LANES : first[ue + 1] * LANES],
            )
            for path in range(len(own)):
                own[path] = uniform(key, path)
        for bundle in range(first[n_ues]):
            phase = phasor(load_bundle(turns, bundle))
            for pair in range(self.at_ue.shape[2]):
                at_ue = load_complex(self.at_ue, cell, bundle, pair)
                store(self.phased, cell, bundle, pair, at_ue * phase)

    def write_channel(self, cell: int, link: int, beam: int, slot: int, channel: Floats) -> None:
        """Sum the link's paths through one beam, in every RBL."""
        ue, pair = divmod(link, self.at_ue.shape[2])
        first, amplitude = self.first_bundle[cell, ue], self.amplitude[cell]
        n_bundles = self.first_bundle[cell, ue + 1] - first
        for i in range(n_bundles):
            at_bs = load_complex(self.at_bs, cell, beam, first + i)
            store(amplitude, i, load_complex(self.phased, cell, first + i, pair) * at_bs)
        for group in range(len(channel)):
            total = splat(0j)
            for i in range(n_bundles):
                # A sum for each bundle, so that the processor can work on several at once.
                part = splat(0j)
                for path in range(LANES):
                    one = complex(amplitude[i, 0, path], amplitude[i, 1, path])
                    part = multiply_add(one, load(self.ramp, cell, first + i, path), part)
                total += part
                stride = load_complex(self.stride, cell, first + i)
                store(amplitude, i, load_complex(amplitude, i) * stride)
            total = total * (0.5 + 0.5j) + reverse(total) * (0.5 - 0.5j)
            store(channel, group, link, slot, total * load(self.in_band, group))


@inner
def load_bundle(values: Floats, bundle: int) -> Lanes:
    """Return one bundle's share of values [paths]."""
    return load(values[bundle * LANES : (bundle + 1) * LANES])
