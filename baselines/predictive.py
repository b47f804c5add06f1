"""Our scheduler for late reports: predict the channel, and allow for the prediction's error."""

from typing import Any, ClassVar

import numpy as np

from baselines.beam_choosers import rank_beams, serve_best_set
from baselines.greedy import Greedy
from baselines.prediction import BlockPredictor
from baselines.robust_link import best_mcs, radiated, robust_precoder
from baselines.sticky import keep_apart
from mmwave_gym.compiled.jit import Complexes, Floats
from mmwave_gym.scheduling.block import Allocation, MegaBlock, packed, with_channel, with_priority
from mmwave_gym.scheduling.workspace import workspace

# Chosen on validation drops.
_CAUTION = 0.5  # the share of the error's expected interference that user selection allows for
_LOYALTY = 7.0  # the factor on a beam whose report is as fresh as any can be
_PATIENCE = 25.0  # the age in mega blocks at which a stale beam's worth has doubled
_SHYNESS = 0.3  # how much leakage that cannot be predicted counts against a further beam


class Predictive(Greedy):
    """`greedy`'s beams and links on a predicted channel, with its own precoder, powers and MCS.

    It reads the reports as they came. The prediction's error takes the place of the margins.
    `prediction.py` has the predictor, and `robust_link.py` the precoder and the MCS.
    """

    own_layers: ClassVar = {"user_selection": "greedy", "power": "water-filling"}
    _predictor: BlockPredictor | None = None

    @property
    def method(self) -> dict[str, Any]:
        """Its user selection. Powers and MCS are its own, and it follows the cell's priority."""
        return {"user_selection": "greedy"}

    def reset(self, seed: int | None = None) -> None:
        """Begin a drop, and forget the last one's reports."""
        self._predictor = None

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block. A drop's blocks must come in order."""
        block = self.weighed(block)
        if self._predictor is None or not self._predictor.follows(block):
            self._predictor = BlockPredictor(block, self.config.report_noise)
        guess, error = self._predictor.predict(block)
        plan = self._select(with_channel(block, self._as_belief(block, guess, error)), error)

        served = (plan.links >= 0) & (plan.power > 0)
        entries = plan.links[..., None], plan.beams
        h = guess[np.arange(len(guess))[:, None, None], *entries] * served[..., None]
        error = error[entries] * served[..., None]
        gram, table = block.beam_gram[np.ix_(plan.beams, plan.beams)], self._rules.table
        weight = block.weight[block.ue_of[plan.links]] * served
        columns = robust_precoder(h, error, gram, weight, plan.power, table.thresholds[-1])
        power, links = radiated(columns, gram) * served, np.where(served, plan.links, -1)
        mcs = best_mcs(h, error, columns, table, block.index)
        return Allocation(plan.beams, links, power, columns, mcs)

    def _select(self, block: MegaBlock, error: Floats) -> Allocation:
        """Return the beams, links and first powers, for a block with the predicted belief."""
        return self.schedule_by_weight(block)

    def _as_belief(self, block: MegaBlock, guess: Complexes, error: Floats) -> Complexes:
        """Return a channel on which the inner layers select as if they knew of the error."""
        n_beams = error.shape[1]
        own, n = block.beam_of[:, None] == np.arange(n_beams), min(self.config.n_rf_chains, n_beams)
        leaking = (error * ~own).sum(axis=1, keepdims=True) / max(n_beams - 1, 1) * (n - 1) / n
        # A beam that cannot be predicted at all still has its long-term gain, and deserves a try.
        hope = error * (error / (block.mean_gain + 1e-30)) ** 2
        hoped = np.sqrt(np.abs(guess) ** 2 + hope) * np.exp(1j * np.angle(guess))
        belief: Complexes = np.where(own, hoped, guess) / np.sqrt(1 + _CAUTION * leaking)
        return belief


class PredictiveTuned(Predictive):
    """`predictive`, with other weights, beams and links.

    1. With full buffers, its priority is `forecast`.
    2. Beams are chosen much as `sticky` chooses them. Only leakage that the prediction misses keeps
       two apart, since the precoder cancels the rest.
    3. Each beam serves its link of highest coefficient. Greedy selection overtrusts a belief.

    It keeps its own predictor, which also guesses stale beams and so beats the env's on `sounding`.
    It keeps its own MCS too, since `expected-rate` scored no higher.
    """

    own_layers: ClassVar = {"user_selection": "coefficient", "power": "water-filling"}

    @property
    def method(self) -> dict[str, Any]:
        """Its user selection, and with full buffers its priority."""
        own = {} if self.config.has_traffic else {"priority": "forecast"}
        return {"user_selection": "coefficient"} | own

    def weighed(self, block: MegaBlock) -> MegaBlock:
        """Return the block with the weights to follow."""
        return with_priority(block, self._rules, insist=not self.config.has_traffic)

    def _select(self, block: MegaBlock, error: Floats) -> Allocation:
        view, work = packed(block), workspace(block, self.config.n_rf_chains)
        rank_beams(self._rules.table, view, work.ranking, work.plan.beams)
        fresh = block.report_age <= self.config.report_delay
        worth = work.ranking.beam_total * np.where(
            fresh, _LOYALTY, 1 + (block.report_age / _PATIENCE) ** 2
        )
        on_beam = block.beam_of[:, None] == np.arange(len(worth))
        leader = np.where(on_beam, work.ranking.link_total[:, None], -1).argmax(axis=0)
        own = block.mean_gain[leader, block.beam_of[leader]]
        beams = keep_apart(worth, error[leader], own, _SHYNESS, len(work.plan.beams))
        serve_best_set(self._rules, view, beams[None], work)
        return work.plan.allocation()
