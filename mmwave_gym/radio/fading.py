"""Fast fading: new phases on a drop's paths, summed into effective channels.

The channel from beam b to a link in RBL q is the sum over the UE's paths of

    √power · (vᴴ·a_RX) · exp(-j2πτ·f₀) · exp(jφ) · (a_TXᴴ·w_b) · exp(-j2πτ·q·Δf)
    └──────────── at_ue ─────────────┘   phase    └── at_bs ──┘  └ ramp, stride ┘

All but the phase are fixed for a drop. Paths are stored in bundles of LANES.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.elementary import phasor
from mmwave_gym.compiled.jit import Floats, Ints, zeros
from mmwave_gym.compiled.lanes import LANES, lane, load, load_complex, n_groups, splat, store
from mmwave_gym.config import Config
from mmwave_gym.radio.randomness import derive, uniform


class PathFading(NamedTuple):
    """The `Fading` of the built-in model."""

    key: NDArray[np.uint64]  # [cells, UEs]: the key of each UE's phases
    first_bundle: Ints  # [cells, UEs + 1]: where each UE's bundles start
    at_bs: Floats  # [cells, bundles, BS beams, 2, LANES]
    at_ue: Floats  # [cells, bundles, M, 2, LANES]
    ramp: Floats  # [cells, bundles, paths, 2, LANES]: a path's turn over the first RBL group
    stride: Floats  # [cells, bundles, 2, LANES]: its turn from one RBL group to the next
    turns: Floats  # [cells, bundles, LANES]: φ / 2π in the present mega block
    phased: Floats  # [cells, bundles, M, 2, LANES]: at_ue · exp(jφ)
    in_band: Floats  # [RBL groups, LANES]: 1 for an RBL, 0 for padding

    @classmethod
    def allocate(cls, config: Config, n_cells: int, n_bundles: int) -> "PathFading":
        """Make room for `n_bundles` in each cell."""
        rbls = np.arange(n_groups(config.n_rbls) * LANES).reshape(-1, LANES)
        return cls(
            key=zeros(n_cells, config.n_ues, dtype=np.uint64),
            first_bundle=zeros(n_cells, config.n_ues + 1, dtype=np.int64),
            at_bs=zeros(n_cells, n_bundles, config.n_bs_beams, 2, LANES),
            at_ue=zeros(n_cells, n_bundles, config.beam_pairs, 2, LANES),
            ramp=zeros(n_cells, n_bundles, LANES, 2, LANES),
            stride=zeros(n_cells, n_bundles, 2, LANES),
            turns=zeros(n_cells, n_bundles, LANES),
            phased=zeros(n_cells, n_bundles, config.beam_pairs, 2, LANES),
            in_band=(rbls < config.n_rbls).astype(float),
        )

    def start_block(self, cell: int, index: int) -> None:
        """Draw every path's phase."""
        n_ues = self.key.shape[1]
        for ue in range(n_ues):
            key, first = derive(self.key[cell, ue], index), self.first_bundle[cell, ue]
            for bundle in range(first, self.first_bundle[cell, ue + 1]):
                for path in range(LANES):
                    self.turns[cell, bundle, path] = uniform(key, (bundle - first) * LANES + path)
        for bundle in range(self.first_bundle[cell, n_ues]):
            phase = phasor(load(self.turns, cell, bundle))
            for pair in range(self.at_ue.shape[2]):
                at_ue = load_complex(self.at_ue, cell, bundle, pair)
                store(self.phased, cell, bundle, pair, at_ue * phase)

    def write_channel(self, cell: int, link: int, beam: int, slot: int, channel: Floats) -> None:
        """Sum the link's paths through one beam, in every RBL."""
        ue, pair = divmod(link, self.at_ue.shape[2])
        for group in range(len(channel)):
            store(channel, group, link, slot, splat(0j))
        for bundle in range(self.first_bundle[cell, ue], self.first_bundle[cell, ue + 1]):
            amplitude = load_complex(self.phased, cell, bundle, pair)
            amplitude *= load_complex(self.at_bs, cell, bundle, beam)
            for group in range(len(channel)):
                total = load_complex(channel, group, link, slot)
                for path in range(LANES):
                    total += lane(amplitude, path) * load_complex(self.ramp, cell, bundle, path)
                store(channel, group, link, slot, total * load(self.in_band, group))
                amplitude *= load_complex(self.stride, cell, bundle)
