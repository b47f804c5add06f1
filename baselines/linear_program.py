"""The paper's linear program, built in full and solved with HiGHS.

    maximise    Σ value[s, q] · ξ[b, s, q]
    subject to  Σ α[b] = 1,  and  Σ over s of ξ[b, s, q] ≤ α[b]  for each b and q,

over beam sets b, their link sets s, and RBLs q, with α ≥ 0 and ξ ≥ 0.
"""

import math
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from baselines.link_sets import LinkSets, count_choices, members
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints

MAX_VARIABLES = 1_000_000


@dataclass(frozen=True, eq=False)
class LpSolution:
    """An optimum of the LP. A pair is a beam set with one of the link sets that fit under it.

    Attributes:
        value: Σ λ/R.
        beam_sets: [beam sets, L].
        alpha: [beam sets], each one's share of the time.
        link_sets: [link sets, L], padded with -1. The first is empty.
        pairs: [pairs, 2], places in `beam_sets` and in `link_sets`.
        xi: [pairs, RBLs], each pair's share of each RBL.
    """

    value: float
    beam_sets: Ints
    alpha: Floats
    link_sets: Ints
    pairs: Ints
    xi: Floats

    def vertex(self) -> tuple[int, Ints]:
        """Return the beam set with the most time, and its leading link set in each RBL."""
        beam_set = int(self.alpha.argmax())
        own = self.pairs[:, 0] == beam_set
        return beam_set, self.pairs[own, 1][self.xi[own].argmax(axis=0)]


def check_lp_size(beam_of: Ints, n_beams: int, n_rf_chains: int, n_rbls: int) -> None:
    """Refuse an LP that would not fit in memory."""
    size = min(n_rf_chains, n_beams)
    # A beam of a beam set is idle, or serves one of its links.
    pairs = count_choices(np.bincount(beam_of, minlength=n_beams) + 1, size)[size]
    if (count := pairs * n_rbls) > MAX_VARIABLES:
        raise InputError(
            f"The LP of this drop would have {count:,} variables, and the limit is "
            f"{MAX_VARIABLES:,}. The default solver, 'search', finds the same optimum."
        )


def solve_lp(sets: LinkSets, values: Floats, n_rbls: int) -> LpSolution:
    """Solve the LP for the link sets' values [RBL groups, link sets, LANES]."""
    beam_sets = sets.beams[sets.first_full :]
    n_sets = len(beam_sets)
    pairs = np.array([(b, s) for b in range(n_sets) for s in members(sets, b).tolist()])
    worth = np.concatenate(list(values), axis=1)[pairs[:, 1], :n_rbls]
    owner = sparse.coo_array((np.ones(len(pairs)), (pairs[:, 0], np.arange(len(pairs)))))
    matrix = sparse.block_array(
        [
            [np.ones((1, n_sets)), None],
            [
                sparse.kron(sparse.eye_array(n_sets), -np.ones((n_rbls, 1)), "coo"),
                sparse.kron(owner, sparse.eye_array(n_rbls), "coo"),
            ],
        ],
        format="csc",
    )
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.sense_ = highspy.ObjSense.kMaximize
    # Weights can be of any size, and the solver's tolerances are absolute.
    scale = (worth.max() or 1.0) / 1000
    lp.col_cost_ = np.concatenate([np.zeros(n_sets), worth.ravel() / scale])
    lp.col_lower_, lp.col_upper_ = np.zeros(lp.num_col_), np.full(lp.num_col_, math.inf)
    lp.row_lower_ = np.concatenate([[1.0], np.full(n_sets * n_rbls, -math.inf)])
    lp.row_upper_ = np.concatenate([[1.0], np.zeros(n_sets * n_rbls)])
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(lp)
    solver.run()
    if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS ended with the status {solver.modelStatusToString(status)}.")
    alpha, xi = np.split(np.array(solver.getSolution().col_value), [n_sets])
    value = float(solver.getObjectiveValue() * scale)
    return LpSolution(
        value, beam_sets.copy(), alpha, sets.links.copy(), pairs, xi.reshape(-1, n_rbls)
    )
