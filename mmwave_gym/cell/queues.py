"""Each UE's queue of packets: first in, first out, with a deadline.

A UE's packets are numbered as they arrive, and stay in a ring until their last mega block ends:

    due ≤ front ≤ arrived      [due, front) are complete, and [front, arrived) still hold data.

A user's own packets are all there from the start of the drop, in a ring too long to come round.
Nothing reads those from `arrived` on.

The ideal cell has None in place of `Queues`. Other cells with full buffers have them for no UEs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell.traffic import Traffic, draw_packets
from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.config import Config
from mmwave_gym.radio.randomness import Key, derive
from mmwave_gym.scheduling.backlog import BLOCK_S, NOTHING_MBIT
from mmwave_gym.world.own_world import Arrivals


class Queues(NamedTuple):
    """The queues of each cell. Data is in Mbit."""

    traffic: Traffic
    is_given: bool  # whether the packets are a user's, in place of those of `traffic`
    life: int  # the mega blocks in which a packet can be sent
    key: NDArray[np.uint64]  # [cells]: of the arrivals
    left: Floats  # [cells, UEs, ring]: what is left of each packet
    born: Ints  # [cells, UEs, ring]: the first mega block in which it can be sent
    sizes: Floats  # [cells, packets]: room for one UE's arrivals
    counts: Ints  # [cells, UEs, counts]: see below
    amounts: Floats  # [cells, UEs, amounts]

    @classmethod
    def allocate(cls, config: Config, n_cells: int, is_given: bool) -> "Queues":
        """Make room for many cells."""
        traffic, n_ues = Traffic.of(config), config.n_ues * config.has_traffic
        ring = 1 if is_given else traffic.most_packets(config.packet_life)
        return cls(
            traffic,
            is_given,
            config.packet_life,
            key=zeros(n_cells, dtype=np.uint64),
            left=zeros(n_cells, n_ues, ring),
            born=zeros(n_cells, n_ues, ring, dtype=np.int64),
            sizes=zeros(n_cells, traffic.most_packets(1)),
            counts=zeros(n_cells, n_ues, N_COUNTS, dtype=np.int64),
            amounts=zeros(n_cells, n_ues, N_AMOUNTS),
        )

    def with_ring(self, size: int) -> "Queues":
        """Return the same queues of a user's packets, with room for more."""
        left, born = (zeros(*self.left.shape[:2], size, dtype=x) for x in (float, np.int64))
        left[..., : self.left.shape[2]], born[..., : self.left.shape[2]] = self.left, self.born
        return self._replace(left=left, born=born)

    def give(self, cell: int, arrivals: Arrivals) -> None:
        """Put a drop's packets into an empty cell, whose ring has a place to spare."""
        self.born[cell] = -1  # This ends each UE's row.
        self.born[cell][arrivals.ue, arrivals.number] = arrivals.block
        self.left[cell][arrivals.ue, arrivals.number] = arrivals.mbit

    def oldest(self, cells: int | slice) -> Floats:
        """Return what is left of each UE's oldest packet, or 0, in one cell or in several."""
        counts, left = self.counts[cells], self.left[cells]
        front = np.take_along_axis(left, counts[..., FRONT, None] % left.shape[-1], axis=-1)
        return np.where(counts[..., WAITED] > 0, front[..., 0], 0.0)

    def lasting(self) -> list[NDArray[np.generic]]:
        """Return the arrays that a drop changes."""
        return [self.key, self.left, self.born, self.counts, self.amounts]


# Packets of the drop so far: those whose last block has ended, those that were on time among them,
# the number of the first with data, all that arrived, and all that were completed.
DUE, ON_TIME, FRONT, ARRIVED, FINISHED = range(5)
# The blocks that the finished ones took, summed; the packets completed in the last block; and the
# blocks in which the front one could be sent, the present one included.
DELAY, COMPLETED, WAITED = range(5, 8)
N_COUNTS = 8
# Data: new in the present block, new in the last one, and dropped over the drop.
FRESH, LAST_FRESH, DROPPED = range(3)
N_AMOUNTS = 3


@inner
def queue_of(queues: Queues | None, backlog: Floats, cell: int, ue: int) -> tuple[float, int]:
    """Return a UE's backlog and how long it has waited. `backlog` is the cell's."""
    if queues is None:
        return math.inf, 0
    return (backlog[ue], queues.counts[cell, ue, WAITED]) if len(backlog) else (math.inf, 0)


@inner
def admit_packets(queues: Queues | None, cell: int, index: int, backlog: Floats) -> None:
    """Let in mega block `index`'s packets, and write each UE's backlog."""
    if queues is None:
        return
    for ue in range(len(backlog)):
        key, sizes = derive(Key(queues.key[cell]), ue), queues.sizes[cell]
        count, counts = 0, queues.counts[cell, ue]
        if queues.is_given:
            while queues.born[cell, ue, counts[ARRIVED]] == index:
                queues.amounts[cell, ue, FRESH] += queues.left[cell, ue, counts[ARRIVED]]
                counts[ARRIVED] += 1
        else:
            count = draw_packets(queues.traffic, key, index, sizes)
        backlog[ue] = enqueue(queues, cell, ue, index, sizes[:count])


@inner
def enqueue(queues: Queues, cell: int, ue: int, index: int, sizes: Floats) -> float:
    """Add packets that can first be sent in mega block `index`, and return the UE's backlog."""
    left, born, counts = queues.left[cell, ue], queues.born[cell, ue], queues.counts[cell, ue]
    for size in sizes:
        place = counts[ARRIVED] % len(left)
        left[place], born[place] = size, index
        counts[ARRIVED] += 1
        queues.amounts[cell, ue, FRESH] += size
    backlog, counts[WAITED] = 0.0, 0
    if counts[FRONT] < counts[ARRIVED]:
        counts[WAITED] = index - born[counts[FRONT] % len(left)] + 1
        for packet in range(counts[FRONT], counts[ARRIVED]):
            backlog += left[packet % len(left)]
    return backlog


@inner
def serve_queues(queues: Queues | None, cell: int, index: int, throughput: Floats) -> None:
    """Take what arrived in mega block `index` off each queue, and drop what is now too late."""
    if queues is None:
        return
    for ue in range(queues.counts.shape[1]):
        left, born, counts = queues.left[cell, ue], queues.born[cell, ue], queues.counts[cell, ue]
        amounts, data = queues.amounts[cell, ue], throughput[ue] * BLOCK_S
        amounts[LAST_FRESH], amounts[FRESH], counts[COMPLETED] = amounts[FRESH], 0.0, 0
        while counts[FRONT] < counts[ARRIVED]:
            place = counts[FRONT] % len(left)
            taken = min(data, left[place])
            left[place], data = left[place] - taken, data - taken
            if left[place] >= NOTHING_MBIT:
                break
            counts[FRONT] += 1
            counts[COMPLETED] += 1
            counts[DELAY] += index - born[place] + 1
        while (
            counts[DUE] < counts[ARRIVED]
            and born[counts[DUE] % len(left)] + queues.life <= index + 1
        ):
            if counts[DUE] < counts[FRONT]:
                counts[ON_TIME] += 1
            else:
                amounts[DROPPED] += left[counts[DUE] % len(left)]
                counts[FRONT] += 1
                if left[counts[DUE] % len(left)] < NOTHING_MBIT:  # It was empty from the start.
                    counts[ON_TIME] += 1
                    counts[COMPLETED] += 1
                    counts[DELAY] += 1
            counts[DUE] += 1
        counts[FINISHED] += counts[COMPLETED]
