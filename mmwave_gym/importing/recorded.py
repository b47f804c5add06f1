"""The channel source that plays back stored effective channels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, kernel, row, zeros
from mmwave_gym.compiled.lanes import LANES
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop, fill_slots
from mmwave_gym.radio.codebook import gram_matrix


class Recording(NamedTuple):
    """Stored drops, which are on a first axis that the shapes leave out."""

    channel: NDArray[np.complex64]  # [mega blocks, links, slots, RBLs]: |h|² is the SNR
    pairs: Ints  # [links, 2]: the BS beam and the UE beam, as places in the codebooks
    codebook_gain: NDArray[np.float32]  # [links, BS beams]: mean SNR from each beam


class RecordedFading(NamedTuple):
    """The `Fading` of stored channels."""

    channel: NDArray[np.complex64]  # [drops, mega blocks, links, slots, RBLs]
    drop: Ints  # [cells]

    def write_channel(
        self, cell: int, index: int, link: int, beam: int, slot: int, channel: Floats
    ) -> None:
        """Copy one stored entry, in every RBL."""
        # Wrap round: static channels repeat, and an episode's last observation is one past it.
        stored = self.channel[self.drop[cell], index % self.channel.shape[1], link, slot]
        for rbl in range(len(stored)):
            channel[rbl // LANES, link, slot, 0, rbl % LANES] = stored[rbl].real
            channel[rbl // LANES, link, slot, 1, rbl % LANES] = stored[rbl].imag

    def prefetch_channel(self, cell: int, link: int, beam: int, is_first: bool) -> None:
        """Do nothing, since an entry is one short read."""


class RecordedSource:
    """The `ChannelSource` of a `ChannelSet`. Seed s gives drop s mod the number of drops."""

    crossings = None

    def __init__(
        self, config: Config, n_cells: int, recording: Recording, codebook: Complexes, linear: bool
    ) -> None:
        self.drops = Drop.allocate(config, n_cells)
        self.fading = RecordedFading(recording.channel, zeros(n_cells, dtype=np.int64))
        self.linear_codebook = codebook if linear else None
        self._recording, self._gram = recording, gram_matrix(codebook)

    def draw(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        """Give each of `cells` the drop of its seed."""
        chosen = (seeds % np.uint64(len(self._recording.channel))).astype(np.int64)
        self.fading.drop[cells] = chosen
        self.drops.pairs[cells] = self._recording.pairs[chosen]
        self.drops.codebook_gain[cells] = self._recording.codebook_gain[chosen]
        list_beams(cells, self.drops, self._gram)


@kernel
def list_beams(cells: Ints, drops: Drop, codebook_gram: Complexes) -> None:
    """Fill the slots of each of `cells` from its beam pairs."""
    for cell in cells:
        fill_slots(row(drops, cell), codebook_gram)
