"""Link adaptation: each UE's margin, and the outer loop that moves it as streams fail.

The ideal cell has None in place of `Margins`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import load_complex, store
from mmwave_gym.config import MARGIN_LIMITS_DB, Config
from mmwave_gym.scheduling.workspace import Plan

_NEWS = 0.3  # the weight of the latest mega block in `recent`


class Margins(NamedTuple):
    """Each UE's margin, and the feedback that it follows. Arrays are [cells, UEs]."""

    whole_row: bool  # With ZF a margin weakens a link's row, and else only its own beam's entry.
    first_db: float
    step_db: float
    target: float
    margin_db: Floats
    amplitude: Floats  # 10^(-margin / 20)
    streams: Ints  # sent in the last mega block
    failures: Ints  # those of them that failed
    recent: Floats  # a moving average of the share that failed, over the blocks with streams
    totals: Ints  # [cells, UEs, 2]: streams and failures, over the drop

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Margins":
        """Make room for many cells."""
        margin_db, amplitude, recent = zeros(3, n_cells, config.n_ues)
        streams, failures = zeros(2, n_cells, config.n_ues, dtype=np.int64)
        loop = config.margin_db, config.margin_step_db, config.target_error_rate
        feedback = streams, failures, recent, zeros(n_cells, config.n_ues, 2, dtype=np.int64)
        return cls(config.precoder == "zf", *loop, margin_db, amplitude, *feedback)

    def lasting(self) -> list[NDArray[np.generic]]:
        """Return the arrays that a drop changes."""
        return [
            self.margin_db,
            self.amplitude,
            self.streams,
            self.failures,
            self.recent,
            self.totals,
        ]


@inner
def set_margin(margins: Margins, cell: int, ue: int, margin_db: float) -> None:
    """Give a UE a margin, within the limits."""
    margins.margin_db[cell, ue] = min(max(margin_db, MARGIN_LIMITS_DB[0]), MARGIN_LIMITS_DB[1])
    margins.amplitude[cell, ue] = 10.0 ** (margins.margin_db[cell, ue] / -20)


@inner
def weaken(
    margins: Margins | None,
    cell: int,
    ue: int,
    own_beam: bool,
    link: int,
    slot: int,
    report: Floats,
    belief: Floats,
) -> None:
    """Write belief[:, link, slot] from its report. They may be one array, and must be with None."""
    if margins is None:
        return
    factor = margins.amplitude[cell, ue] if margins.whole_row or own_beam else 1.0
    for group in range(len(report)):
        store(belief, group, link, slot, load_complex(report, group, link, slot) * factor)


@inner
def adapt_margins(margins: Margins | None, cell: int, ue_of: Ints, plan: Plan) -> None:
    """Count a plan's streams and failures, and move by step·(failures - target·streams) / Q."""
    if margins is None:
        return
    streams, failures = margins.streams[cell], margins.failures[cell]
    for ue in range(len(streams)):
        streams[ue], failures[ue] = 0, 0
    for rbl in range(len(plan.links)):
        for u in range(len(plan.beams)):
            ue = ue_of[max(plan.links[rbl, u], 0)]
            streams[ue] += plan.rate[rbl, u] > 0
            failures[ue] += plan.failed[rbl, u]
    for ue in range(len(streams)):
        if streams[ue]:
            excess = (failures[ue] - margins.target * streams[ue]) / len(plan.links)
            set_margin(margins, cell, ue, margins.margin_db[cell, ue] + margins.step_db * excess)
            news = failures[ue] / streams[ue] - margins.recent[cell, ue]
            margins.recent[cell, ue] += _NEWS * news
            margins.totals[cell, ue, 0] += streams[ue]
            margins.totals[cell, ue, 1] += failures[ue]
