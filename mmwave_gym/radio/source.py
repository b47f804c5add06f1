"""The interface between channels and everything that uses them."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, method_of_first_argument
from mmwave_gym.radio.alignment import Drop


class Fading(Protocol):
    """The part of a source that runs inside kernels: a NamedTuple of arrays with one method."""

    def write_channel(
        self, cell: int, index: int, link: int, beam: int, slot: int, channel: Floats
    ) -> None:
        """Write mega block `index`'s channel from a beam to a link into channel[:, link, slot].

        Blocks may be asked for in any order. `beam` is the slot's place in the codebook, and
        `channel` is [RBL groups, links, slots, 2, LANES]. Lanes past the last RBL stay zero.
        """

    def prefetch_channel(self, cell: int, link: int, beam: int, is_first: bool) -> None:
        """Hint that an entry will be written soon, and whether it is the first of its link."""


class ChannelSource(Protocol):
    """Drops for a fixed number of cells. A drop depends on its seed alone."""

    drops: Drop
    """The present drops, with the cells on the first axis."""

    @property
    def crossings(self) -> Any:
        """The `Crossings` between its sites, or None with one site."""

    @property
    def fading(self) -> Fading:
        """Their channels, block by block."""

    @property
    def linear_codebook(self) -> Complexes | None:
        """The BS's beams [beams, antennas] if they are known to be a linear array's."""

    def draw(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        """Give each of `cells` the drop of its seed. Threads may draw different cells at once."""


@method_of_first_argument
def write_channel(fading: Fading, *arguments: Any) -> None:
    """`fading.write_channel`, in the form that kernels can call."""
    fading.write_channel(*arguments)


@method_of_first_argument
def prefetch_channel(fading: Fading, *arguments: Any) -> None:
    """`fading.prefetch_channel`, likewise."""
    fading.prefetch_channel(*arguments)
