"""A GM that no policy can pass on a drop, even one that knows the future.

Let x be any policy's mean throughputs, and w any positive weights. The geometric mean of w·x is at
most its arithmetic mean, so GM(x) ≤ Σ w·x / (U·GM(w)). And Σ w·x is at most V(w), the mean over
the mega blocks of the largest Σ w·λ in each. The weights only decide how tight this is.

The best weights are one over the best policy's throughputs. Frank–Wolfe steps on Σ ln x approach
them, one mega block at a time: several passes over the drop with `greedy`, and one with `optimal`.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from baselines.greedy import Greedy
from baselines.optimal import Optimal
from baselines.scheduler import Baseline, refuse_sites, refuse_traffic
from mmwave_gym.cell.cells import Cell
from mmwave_gym.cell.fairness import geometric_mean
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import with_weight
from mmwave_gym.scheduling.transmission import POWER_LIMIT, transmit

# The step of each pass over the drop. None is a full step, so no UE's share falls to zero.
_GREEDY_STEPS = [2 / (done + 2.2) for done in range(6)]
_EXACT_STEP = 0.9


class Bound(Baseline):
    """The certified bound. It reads a whole drop at once, so it is no scheduler."""

    answers = "gm"
    achievable = False
    has_size_limit = True
    reads_truth = True

    def check_cell(self, config: Config) -> None:
        """Refuse a cell on which it would be no proof."""
        refuse_sites(config, "bound")
        refuse_traffic(config, "bound", "it bounds GM, with data that never runs out")
        if config.precoder == "zf" and not config.has_exact_reports:
            raise InputError(
                f"report_delay and report_noise must be 0 for bound with ZF, not "
                f"{config.report_delay} and {config.report_noise:g}: ZF on a wrong belief is "
                "another precoder, which it does not cover. See exact-knowledge."
            )

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop on which `optimal` would not end."""
        Optimal(self.config).check_size(beam_of, n_beams, n_rbls)

    def gm_limit(self, cell: Cell) -> float:
        """Return the bound of a cell's drop in Mbit/s."""
        (rate, served), n_blocks = self._fair_rates(cell), cell.config.n_blocks
        if not all(self._can_serve(cell, ue) for ue in np.flatnonzero(~served).tolist()):
            return 0.0  # No finite weights would show this.
        value = sum(each / n_blocks for each in self._best_values(cell, rate))
        return value / len(rate) * geometric_mean(rate, 1) * (1 + 1e-9)

    def _best_values(self, cell: Cell, rate: Floats) -> Iterator[float]:
        """Yield each mega block's largest Σ λ/rate."""
        optimal = Optimal(self.config)
        for index in range(cell.config.n_blocks):
            block = with_weight(cell.block(index), 1 / rate)
            # Above what `transmit` allows by far more than any rounding in the search.
            yield optimal.best_value(block, budget=POWER_LIMIT + 1e-6)

    def _can_serve(self, cell: Cell, ue: int) -> bool:
        """Whether any allocation of any mega block gives this UE something."""
        config = cell.config
        # The least that it can get is then worth 1, and all that the others can get almost 0.
        rate = np.full(config.n_ues, 1e30)
        rate[ue] = config.mcs_efficiencies[0] * config.rbl_bandwidth_mhz
        return any(value > 0.5 for value in self._best_values(cell, rate))

    def _fair_rates(self, cell: Cell) -> tuple[Floats, NDArray[np.bool_]]:
        """Return nearly the mean throughputs [UEs] of highest GM, and who was ever served.

        One over those throughputs is the best w.

        These are Frank-Wolfe steps on Σ ln x, one mega block at a time. `greedy` points the way
        at first. The last pass is `optimal`'s, since V gains most from the UEs that `greedy` fails.
        """
        config = cell.config
        greedy, optimal = Greedy(self.config), Optimal(self.config)
        mix = np.full((config.n_blocks, config.n_ues), config.initial_rate_mbps)
        served = np.zeros(config.n_ues, bool)
        passes = [(greedy.schedule_by_weight, step) for step in _GREEDY_STEPS]
        for schedule, step in [*passes, (optimal.schedule, _EXACT_STEP)]:
            total = mix.sum(axis=0)
            for index in range(config.n_blocks):
                block = with_weight(cell.block(index), 1 / total)
                throughput = transmit(block, schedule(block), config).throughput
                served |= throughput > 0
                move = step * (throughput - mix[index])
                mix[index] += move
                total += move
        rate: Floats = mix.mean(axis=0)
        return rate, served
