"""What the BS hears of the channel: which mega block each beam's report is of, and its noise.

No report is stored. Both the channel and the noise are functions of the drop's seed, so it is
enough to know a report's mega block. The ideal cell has None in place of `Reports`,
and these functions then compile to nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import LANES, load, load_complex, n_groups, store
from mmwave_gym.config import Config
from mmwave_gym.radio.randomness import Key, complex_normals, derive


class Reports(NamedTuple):
    """The reports that each cell's BS holds."""

    delay: int
    in_use: bool  # whether only chosen beams are sounded
    deviation: Floats  # [RBL groups, LANES]: of the noise, and 0 for padding; empty if none
    key: NDArray[np.uint64]  # [cells]: of the noise
    held: Ints  # [cells, slots]: the mega block that each beam's report is of
    chosen: NDArray[np.bool_]  # [cells, delay or 1, slots]: the last beam sets, as a ring

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Reports":
        """Make room for many cells."""
        rbls = np.arange(n_groups(config.n_rbls) * LANES if config.report_noise else 0)
        return cls(
            delay=config.report_delay,
            in_use=config.sounding == "in-use",
            deviation=np.where(rbls < config.n_rbls, config.report_noise**0.5, 0).reshape(
                -1, LANES
            ),
            key=zeros(n_cells, dtype=np.uint64),
            held=zeros(n_cells, config.n_slots, dtype=np.int64),
            chosen=zeros(n_cells, max(config.report_delay, 1), config.n_slots, dtype=np.bool_),
        )

    def lasting(self) -> list[NDArray[np.generic]]:
        """Return the arrays that a drop changes."""
        return [self.key, self.held, self.chosen]


@inner
def are_exact(reports: Reports | None) -> bool:
    """Tell whether reports are neither late nor noisy."""
    if reports is None:
        return True
    return not (reports.delay or len(reports.deviation))


@inner
def reported_block(reports: Reports | None, cell: int, slot: int, index: int) -> int:
    """Return the mega block whose report of a beam the BS holds in mega block `index`."""
    if reports is None:
        return index
    return reports.held[cell, slot] if reports.delay else index


@inner
def add_noise(
    reports: Reports | None, cell: int, index: int, link: int, slot: int, channel: Floats
) -> None:
    """Turn mega block `index`'s true channel[:, link, slot] into its report."""
    if reports is None:
        return
    key = derive(derive(derive(Key(reports.key[cell]), index), link), slot)
    for group in range(len(reports.deviation)):
        noise = complex_normals(key, group) * load(reports.deviation, group)
        store(channel, group, link, slot, load_complex(channel, group, link, slot) + noise)


@inner
def sound_beams(reports: Reports | None, cell: int, index: int, beams: Ints) -> None:
    """Note mega block `index`'s beams, and take in the reports that are due before the next."""
    if reports is None:
        return
    ring, arriving = reports.chosen[cell], index + 1 - reports.delay
    for slot in range(ring.shape[1]):
        ring[index % len(ring), slot] = False
    for slot in beams:
        ring[index % len(ring), slot] = True
    for slot in range(ring.shape[1]):
        if arriving >= 0 and (not reports.in_use or ring[arriving % len(ring), slot]):
            reports.held[cell, slot] = arriving
