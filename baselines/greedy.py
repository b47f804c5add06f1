"""Our online scheduler: greedy user selection and MCS-aware power, on well-chosen beams."""

from typing import ClassVar

import numpy as np

from baselines.beam_choosers import rank_beams, serve_best_set
from baselines.scheduler import Baseline
from mmwave_gym.compiled.jit import Floats
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import Allocation, MegaBlock, packed
from mmwave_gym.scheduling.rules import rules_of
from mmwave_gym.scheduling.workspace import workspace

MEMORY = 5.0
RIVALS = 2
WEAKEST = 4
MODE = 0


class Greedy(Baseline):
    """Three changes to the paper's heuristic.

    It weighs a UE by what it has had in the whole drop, which is what GM rewards. It lets the next
    best beams challenge the chosen ones. And it uses the greedy inner layers.
    """

    own_layers: ClassVar = {"user_selection": "greedy", "power": "mcs"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._quick = rules_of(config.replace(user_selection="coefficient", power="auto"))

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        packed(block)
        return self.schedule_weighted(block, 1 / (block.delivered + MEMORY * block.average_rate))

    def schedule_weighted(self, block: MegaBlock, weight: Floats) -> Allocation:
        """Return an allocation with a high Σ weight·λ, for weights [UEs]."""
        view = packed(block)._replace(weight=weight[block.ue_of])
        work = workspace(block, self.config.n_rf_chains)
        beams, coefficient = work.plan.beams, work.trial.beam_total
        rank_beams(self._rules.table, view, work.trial, beams)
        order = np.argsort(-coefficient, kind="stable").tolist()
        for rival in order[len(beams) : len(beams) + RIVALS]:
            held = sorted(beams.tolist(), key=order.index)
            sets = [held] + [[rival if b == out else b for b in held] for out in held[-WEAKEST:]]
            serve_best_set(self._rules if MODE else self._quick, view, np.sort(sets), work)
        serve_best_set(self._rules, view, beams[None], work)
        return work.plan.allocation()
