"""Our online scheduler: greedy user selection and MCS-aware power, on well-chosen beams."""

from typing import Any, ClassVar

import numpy as np

from baselines.beam_choosers import rank_beams, serve_best_set, with_rival
from baselines.branch_and_bound import Tree, plant, read_power, search_levels, tree_for
from baselines.scheduler import Baseline
from mmwave_gym.compiled.jit import kernel
from mmwave_gym.compiled.lanes import LANES, lane
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed, with_priority
from mmwave_gym.scheduling.mcs_power import MARGIN
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.rates import compute_rates, recall_group
from mmwave_gym.scheduling.rules import Rules, rules_of
from mmwave_gym.scheduling.workspace import Plan, Streams, workspace

# Chosen on validation drops.
_RIVALS = 4  # beams that may challenge the chosen ones
_SEARCH_STEPS = 200.0  # in each RBL, for better MCS levels


class Greedy(Baseline):
    """The paper's heuristic, with four changes.

    1. A UE is weighed by what it has had in the whole drop, which is what GM rewards. Weights
       that the caller has put in the block stand.
    2. The next best beams by coefficient each try to replace a chosen one.
    3. The inner layers are greedy user selection and MCS-aware power.
    4. A short branch and bound then improves the levels of the selected links.

    With traffic it follows the cell's priority, and leaves out the fourth step, whose higher rates
    would upset the RBLs planned after them.
    """

    own_layers: ClassVar = {"user_selection": "greedy", "power": "mcs"}

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        # The paper's inner layers judge the challenges nearly as well, in a tenth of the time.
        self._judge = rules_of(config.replace(user_selection="coefficient", power="auto"))

    @property
    def method(self) -> dict[str, Any]:
        """Its inner layers, and with full buffers a priority that suits the GM."""
        is_plain = self.config.priority == "proportional-fair" and not self.config.has_traffic
        return ({"priority": "whole-drop"} if is_plain else {}) | super().method

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        if len(packed(block).backlog) and not self.own_priority:
            return self.schedule_by_weight(with_priority(block, self._judge, insist=False))
        return self.schedule_by_weight(self.weighed(block))

    def schedule_by_weight(self, block: MegaBlock) -> Allocation:
        """Return an allocation with a high Σ weight·rate: all but the first change."""
        view, work = packed(block), workspace(block, self.config.n_rf_chains)
        ranking, streams, plan, _ = work
        size = len(plan.beams)
        rank_beams(self._rules.table, view, ranking, plan.beams)
        for rival in np.argsort(-ranking.beam_total, kind="stable")[size : size + _RIVALS]:
            serve_best_set(self._judge, view, with_rival(plan.beams, rival), work)
        serve_best_set(self._rules, view, plan.beams[None], work)
        if not len(view.backlog):
            improve_levels(self._rules, view, streams, tree_for(size), plan)
        return plan.allocation()


class GreedyForecast(Greedy):
    """`greedy`, with weights that also count what each UE can still expect in the drop."""

    own_priority = "forecast"


@kernel
def improve_levels(rules: Rules, block: Block, streams: Streams, tree: Tree, plan: Plan) -> None:
    """Replace each RBL's powers if a short search finds better ones for the same links."""
    size = len(plan.beams)
    for group in range(len(block.channel)):
        recall_group(plan, group, streams)
        precode(rules.zero_forcing, block, group, plan.beams, streams)
        value = compute_rates(rules, size, streams)
        for rbl in range(group * LANES, min((group + 1) * LANES, len(plan.links))):
            plant(rules.zero_forcing, size, streams, rbl % LANES, 1 / MARGIN, tree)
            to_beat = lane(value, rbl % LANES) * (1 + 1e-9)
            if search_levels(rules.table, size, True, to_beat, tree, _SEARCH_STEPS) > to_beat:
                read_power(size, tree, plan.power[rbl])
