"""Our best rule that only chooses beams, for cells that sound only the beams in use."""

import numpy as np

from baselines.beam_choosers import Heuristic
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.scheduling.block import MegaBlock
from mmwave_gym.scheduling.workspace import Ranking

# Chosen on validation drops.
_LOYALTY = 7.0  # the factor on a beam whose report is as fresh as any can be
_TRUST = 0.35  # the weight of a stale report, against the long-term gains
_PATIENCE = 35.0  # the age in mega blocks at which a stale beam's worth has doubled
_SHYNESS = 0.7  # how much leakage between two beams counts against the later one
_FLOOR = 200.0  # the ratio of signal to leakage above which leakage hardly matters


class Sticky(Heuristic):
    """The heuristic, with three changes to its choice of beams.

    1. A beam with a fresh report is kept until another is worth several times as much, since a
       newcomer's first block is sent on a stale one.
    2. A stale beam is valued mostly by its long-term gain, and more as its report ages. So a
       report that caught a fade does not stay frozen.
    3. Beams are taken one by one, and those that leak into each other are kept apart, since ZF on
       late reports cannot cancel them.
    """

    def _beam_sets(self, block: MegaBlock, ranking: Ranking, top: Ints) -> Ints:
        own = block.mean_gain[np.arange(len(block.beam_of)), block.beam_of]
        on_beam = block.beam_of[:, None] == np.arange(len(block.beam_gram))
        promise = self._long_term_worth(block, own, len(top))[:, None] * on_beam
        stale = _TRUST * ranking.beam_total + (1 - _TRUST) * promise.max(axis=0)
        stale *= 1 + (block.report_age / _PATIENCE) ** 2
        fresh = block.report_age <= self.config.report_delay
        worth = np.where(fresh, _LOYALTY * ranking.beam_total, stale)

        leader = promise.argmax(axis=0)
        return keep_apart(worth, block.mean_gain[leader], own[leader], _SHYNESS, len(top))[None]

    def _long_term_worth(self, block: MegaBlock, own: Floats, n_streams: int) -> Floats:
        """Return [links]: weight times Shannon's rate at the mean SNR, with an equal share."""
        config, ue = self.config, block.ue_of
        snr = own * 10 ** (-block.margin_db[ue] / 10) / n_streams
        efficiency = np.minimum(np.log2(1 + snr), config.mcs_efficiencies[-1])
        worth: Floats = (
            block.weight[ue] * efficiency * len(block.channel) * config.rbl_bandwidth_mhz
        )
        return worth


def keep_apart(worth: Floats, gain: Floats, own: Floats, shyness: float, n_streams: int) -> Ints:
    """Take beams one by one, by their `worth` less their leakage to and from those already taken.

    `gain` [beams, beams] is what reaches each beam's link from the others, and `own` its signal.
    """
    leakage = np.log1p(gain / (1 + own[:, None] / _FLOOR))
    chosen, worth, clash = [], worth.copy(), np.zeros(len(worth))
    for _ in range(n_streams):
        chosen.append(best := (worth / (1 + shyness * clash)).argmax())
        worth[best], clash = -1.0, clash + leakage[best] + leakage[:, best]
    return np.sort(chosen)
