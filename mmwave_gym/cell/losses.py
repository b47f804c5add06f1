"""What blockers and a user's attenuation take from all that a link hears.

A report can be of any earlier mega block, so a drop's losses are a table [cells, links, blocks].
A cell with neither has no blocks in it. Only the true channel is read through it, so the BS learns
of a loss from its reports and failures alone.
"""

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats, Ints, inlined, kernel
from mmwave_gym.compiled.lanes import load_complex, store
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.blockage import Blockage, add_blocker
from mmwave_gym.radio.randomness import BLOCKAGE, Key, derive


@kernel
def add_blockage(
    law: Blockage,
    cells: Ints,
    seeds: NDArray[np.uint64],
    drops: Drop,
    loss_db: Floats,
    amplitude: Floats,
) -> None:
    """Add the blockers of each link's UE beam to `loss_db`, and write the sum's `amplitude`."""
    for place, cell in enumerate(cells):
        for link in range(loss_db.shape[1]):
            of_ue = derive(derive(Key(seeds[place]), BLOCKAGE), drops.ue_of[cell, link])
            for blocker in range(law.n_blockers):
                key = derive(derive(of_ue, drops.pairs[cell, link, 1]), blocker)
                add_blocker(law, key, loss_db[cell, link])
            for block, loss in enumerate(loss_db[cell, link]):
                amplitude[cell, link, block] = 10.0 ** (loss / -20) if loss else 1.0


@inlined
def amplitude_of(amplitude: Floats, cell: int, index: int, link: int) -> float:
    """Return the factor on a link's channels in mega block `index`."""
    n_blocks = amplitude.shape[2]
    factor: float = amplitude[cell, link, min(index, n_blocks - 1)] if n_blocks else 1.0
    return factor


@inlined
def attenuate(factor: float, link: int, slot: int, channel: Floats) -> None:
    """Weaken channel[:, link, slot]."""
    if factor != 1.0:
        for group in range(len(channel)):
            store(channel, group, link, slot, load_complex(channel, group, link, slot) * factor)
