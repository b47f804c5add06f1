"""Beam alignment: each UE's best beam pairs, and the drop's preferred beams."""

from typing import NamedTuple

import numpy as np

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner, zeros
from mmwave_gym.config import Config


class Drop(NamedTuple):
    """What stays fixed in a drop. Link u·M + m is UE u with its pair number m.

    Slots hold the preferred beams in codebook order, and the empty ones come last.
    """

    pairs: Ints  # [links, 2]: the BS beam and the UE beam, as places in the codebooks
    codebook_gain: Floats  # [links, BS beams]: mean SNR from each beam of the codebook
    position: Floats  # [UEs, 2]: metres away, and sine of the strongest path; NaN if unknown
    ue_of: Ints  # [links]
    beam_of: Ints  # [links]: the slot of the link's own beam
    n_beams: Ints  # [1]: slots in use
    beams: Ints  # [slots]: places in the BS codebook
    gram: Complexes  # [slots, slots]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Drop":
        """Make room for the drops of many cells, on a new first axis."""
        links, slots = config.n_links, config.n_slots
        return cls(
            pairs=zeros(n_cells, links, 2, dtype=np.int64),
            codebook_gain=zeros(n_cells, links, config.n_bs_beams),
            position=np.full((n_cells, config.n_ues, 2), np.nan),
            ue_of=np.tile(np.arange(links, dtype=np.int64) // config.beam_pairs, (n_cells, 1)),
            beam_of=zeros(n_cells, links, dtype=np.int64),
            n_beams=zeros(n_cells, 1, dtype=np.int64),
            beams=zeros(n_cells, slots, dtype=np.int64),
            gram=zeros(n_cells, slots, slots, dtype=np.complex128),
        )


@inner
def best_pairs(mean_snr: Floats, pairs: Ints) -> None:
    """Write into pairs [M, 2] the places of the M largest of mean_snr [BS beams, UE beams]."""
    for rank in range(len(pairs)):
        best = -1.0
        for bs_beam in range(mean_snr.shape[0]):
            for ue_beam in range(mean_snr.shape[1]):
                better = mean_snr[bs_beam, ue_beam] > best
                for earlier in range(rank):
                    if pairs[earlier, 0] == bs_beam and pairs[earlier, 1] == ue_beam:
                        better = False
                if better:
                    best = mean_snr[bs_beam, ue_beam]
                    pairs[rank, 0], pairs[rank, 1] = bs_beam, ue_beam


@inner
def fill_slots(drop: Drop, codebook_gram: Complexes) -> None:
    """From `drop.pairs`, list the preferred beams, and give each link its slot."""
    n_beams = 0
    for beam in range(len(codebook_gram)):
        preferred = False
        for link in range(len(drop.pairs)):
            if drop.pairs[link, 0] == beam:
                drop.beam_of[link], preferred = n_beams, True
        if preferred:
            drop.beams[n_beams] = beam
            n_beams += 1
    drop.n_beams[0] = n_beams
    for i in range(n_beams):
        for j in range(n_beams):
            drop.gram[i, j] = codebook_gram[drop.beams[i], drop.beams[j]]
