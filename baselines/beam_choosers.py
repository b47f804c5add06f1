"""Schedulers that only choose beams, as an agent does, and leave the rest to the inner layers."""

import itertools
import math
from functools import lru_cache

import numpy as np

from baselines.scheduler import Baseline, refuse_sites
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Ints, kernel
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, holds_belief, packed
from mmwave_gym.scheduling.coefficients import compute_coefficients, top_beams
from mmwave_gym.scheduling.inner_layers import run_inner_layers
from mmwave_gym.scheduling.rules import Rules
from mmwave_gym.scheduling.workspace import Ranking, Workspace, workspace

MAX_BEAM_SETS = 200_000


@kernel
def rank_beams(table: McsTable, block: Block, ranking: Ranking, beams: Ints) -> None:
    """Compute the coefficients, and fill `beams` with the best by them."""
    compute_coefficients(table, block, ranking)
    top_beams(ranking.beam_total, beams)


@kernel
def serve_best_set(rules: Rules, block: Block, beam_sets: Ints, work: Workspace) -> None:
    """Plan the one of beam_sets [sets, L] with the highest Σ weight·rate, after `rank_beams`."""
    best, best_value = 0, -1.0
    for turn in range(len(beam_sets) + 1):
        # The last turn plans the winner again, unless its plan still stands.
        again = turn == len(beam_sets)
        if again and best == turn - 1:
            break
        beams = beam_sets[best if again else turn]
        value = run_inner_layers(
            rules, block, work.ranking, work.risk, beams, work.streams, work.plan
        )
        if value > best_value:
            best, best_value = turn, value
    for stream in range(beam_sets.shape[1]):
        work.plan.beams[stream] = beam_sets[best, stream]


class Heuristic(Baseline):
    """The paper's heuristic: the L beams of highest coefficient."""

    beams_only = True

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        block = self.weighed(block)
        view, work = packed(block), workspace(block, self.config.n_rf_chains)
        rank_beams(self._rules.table, view, work.ranking, work.plan.beams)
        serve_best_set(
            self._rules, view, self._beam_sets(block, work.ranking, work.plan.beams), work
        )
        return work.plan.allocation()

    def _beam_sets(self, block: MegaBlock, ranking: Ranking, top: Ints) -> Ints:
        """Return the sets to choose among, given the coefficients and the top beams by them."""
        return top[None]


class ProportionalFair(Heuristic):
    """The heuristic with the weights 1/R, whatever the cell's priority."""

    own_priority = "proportional-fair"


class MaxWeight(Heuristic):
    """The heuristic with each UE's backlog as its weight."""

    own_priority = "max-weight"

    def check_cell(self, config: Config) -> None:
        """Refuse full buffers."""
        if not config.has_traffic:
            raise InputError(
                f"traffic must be 'xr' or 'ftp' for {self.own_priority}, which weighs UEs by "
                "their queues, not 'full-buffer'."
            )


class MLwdf(MaxWeight):
    """The heuristic with the weights waited/R: modified largest weighted delay first."""

    own_priority = "m-lwdf"


class ExactKnowledge(Heuristic):
    """The heuristic on the true channels, known at once. It shows what late reports cost."""

    achievable = beams_only = False
    reads_truth = True

    def check_cell(self, config: Config) -> None:
        """Refuse several sites."""
        refuse_sites(config, "exact-knowledge")

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of a mega block that holds the truth."""
        if holds_belief(block):
            raise InputError(
                "exact-knowledge needs the true channel, and this block holds a belief. Pass its "
                "name to mmwave_lab.evaluate."
            )
        return super().schedule(block)


class RandomBeams(Heuristic):
    """Any L of the preferred beams, each set as likely as another."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.reset(0)

    def reset(self, seed: int | None = None) -> None:
        """Begin a drop, whose choices follow from `seed`."""
        self._random = np.random.default_rng(seed)

    def _beam_sets(self, block: MegaBlock, ranking: Ranking, top: Ints) -> Ints:
        return np.sort(self._random.permutation(len(block.beam_gram))[: len(top)])[None]


class BestBeams(Heuristic):
    """The beam set with the largest Σ weight·rate in this mega block, found by trying them all."""

    has_size_limit = True

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop with too many beam sets."""
        count = math.comb(n_beams, min(self.config.n_rf_chains, n_beams))
        if count > MAX_BEAM_SETS:
            raise InputError(
                f"best-beams would try {count:,} beam sets in every mega block, and its limit is "
                f"{MAX_BEAM_SETS:,}. Use greedy or heuristic, or lower n_ues or n_rf_chains."
            )

    def _beam_sets(self, block: MegaBlock, ranking: Ranking, top: Ints) -> Ints:
        self.admit(block)
        return _combinations(len(block.beam_gram), len(top))


@lru_cache(maxsize=8)
def _combinations(n_beams: int, size: int) -> Ints:
    return np.array(list(itertools.combinations(range(n_beams), size)), np.int64)


def with_rival(beams: Ints, rival: int) -> Ints:
    """Return sorted sets [1 + L, L]: `beams` itself, then with the rival in each one's place."""
    return np.sort(np.where(np.eye(len(beams) + 1, len(beams), -1, bool), rival, beams))
