"""Predicting each channel entry from its own past reports, and knowing how far off that may be.

An entry is a sum of paths that each turn at a steady rate, the same in every RBL. So one linear
model serves all its RBLs, and each report brings as many samples to fit it by least squares. It is
told nothing of the fading. An entry that it cannot predict keeps its report.

The ideal cell has None in place of the `Predictor`. Other cells that do not use it have it empty.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    conj,
    lane_sum,
    load_complex,
    multiply_add,
    n_groups,
    real_part,
    splat,
    store,
)
from mmwave_gym.config import Config

# Chosen on validation drops.
DOUBT = 0.2  # samples' worth of belief that reports are unrelated
STALE = 1.0  # the error of an old report that is not predicted, over the entry's long-term gain
USELESS = 0.8  # a prediction that misses this share of the gain gives way to the report
HORIZON = 8  # the longest delay that is bridged


class Predictor(NamedTuple):
    """The past reports of many cells, and what follows from them. Arrays have the cells first."""

    order: int  # the most past reports that a prediction reads
    delay: int
    n_rbls: int
    noise: float
    careful: bool  # whether the MCS allows for the error
    tune: Floats
    learnt: Ints  # [slots]: 1 + the mega block of the latest report that was taken in
    run: Ints  # [slots]: how many of the latest reports came in a row
    windows: Ints  # [slots, order + 1]: how often a report had just so many before it in a row
    past: Floats  # [order + 1, RBL groups, links, slots, 2, LANES]: a ring of reports
    lags: Complexes  # [slots, links, order + 1, order + 1]: each of those times the earlier ones
    sums: Complexes  # [slots, links, order, order + 1, order + 1]: the products of those windows
    guess: Floats  # [RBL groups, links, slots, 2, LANES]: of the present channel
    error: Floats  # [links, slots]: the variance of what that misses
    work: Complexes  # [order + 3, order + 1]

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Predictor":
        """Make room for many cells, if their method predicts or needs the error."""
        careful, order = config.link_adaptation == "error-aware", config.prediction_order
        is_used = (careful or order > 0) and not config.has_exact_reports
        sizes = (config.n_rbls, config.n_links, config.n_slots) if is_used else (0, 0, 0)
        return cls.of_size(n_cells, *sizes, order * is_used, config)

    @classmethod
    def of_size(
        cls, n_cells: int, n_rbls: int, n_links: int, n_slots: int, order: int, config: Config
    ) -> "Predictor":
        """Make room for channels of any size. `config` says how they are reported."""
        size, channel = order + 1, (n_groups(n_rbls), n_links, n_slots, 2, LANES)
        return cls(
            order,
            config.report_delay,
            n_rbls,
            config.report_noise,
            careful=config.link_adaptation == "error-aware",
            tune=np.array([DOUBT, STALE, USELESS]),
            learnt=zeros(n_cells, n_slots, dtype=np.int64),
            run=zeros(n_cells, n_slots, dtype=np.int64),
            windows=zeros(n_cells, n_slots, size, dtype=np.int64),
            past=zeros(n_cells, size, *channel),
            lags=zeros(n_cells, n_slots, n_links, size, size, dtype=complex),
            sums=zeros(n_cells, n_slots, n_links, order, size, size, dtype=complex),
            guess=zeros(n_cells, *channel),
            error=zeros(n_cells, n_links, n_slots),
            work=zeros(n_cells, order + 3, size, dtype=complex),
        )

    def lasting(self) -> list[NDArray[np.generic]]:
        """Return the arrays that a drop changes."""
        history = [self.learnt, self.run, self.windows, self.past, self.lags, self.sums]
        return [*history, self.guess, self.error]


@inner
def follow_beam(
    predictor: Predictor, cell: int, slot: int, taken: int, age: int, gain: Floats
) -> None:
    """Write one beam's guesses and errors, once its report of mega block `taken` is in the ring.

    `gain` [links] is the beam's long-term gain. A second call in the same mega block does no harm.
    """
    is_new, order = predictor.learnt[cell, slot] != taken + 1, 0
    if is_new:
        in_a_row = predictor.learnt[cell, slot] == taken
        predictor.run[cell, slot] = predictor.run[cell, slot] * in_a_row + 1
        predictor.learnt[cell, slot] = taken + 1
        predictor.windows[cell, slot, min(predictor.run[cell, slot] - 1, predictor.order)] += 1
    run, n_windows = predictor.run[cell, slot], 0
    if 0 < age == predictor.delay <= HORIZON:
        # The highest order that has both the reports to read and samples to be fitted on.
        for length in range(predictor.order, 0, -1):
            n_windows += predictor.windows[cell, slot, length]
            if n_windows and length <= run:
                order = length
                break
    for link in range(len(gain)):
        if is_new:
            _learn(predictor, cell, link, slot, taken, min(run - 1, predictor.order))
        missed = np.inf
        if order:
            ridge = predictor.tune[0] * (gain[link] + predictor.noise) + 1e-30
            missed = _fit(predictor, cell, link, slot, order, n_windows, ridge)
        if missed < predictor.tune[2] * gain[link]:
            _predict(predictor, cell, link, slot, taken, order)
            predictor.error[cell, link, slot] = missed
        else:
            predictor.work[cell, -1, 0] = 1.0
            _predict(predictor, cell, link, slot, taken, 1)
            predictor.error[cell, link, slot] = predictor.noise + predictor.tune[1] * gain[link] * (
                age > 0
            )


@inner
def _learn(predictor: Predictor, cell: int, link: int, slot: int, taken: int, length: int) -> None:
    """Add the products of a new report and the `length` before it to the sums of that length."""
    past, lags = predictor.past[cell], predictor.lags[cell, slot, link]
    now = before = taken % len(past)
    for lag in range(length + 1):
        total = splat(0j)
        for group in range(past.shape[1]):
            earlier = conj(load_complex(past, before, group, link, slot))
            total = multiply_add(earlier, load_complex(past, now, group, link, slot), total)
        lags[now, lag] = complex(lane_sum(real_part(total)), lane_sum(real_part(total * -1j)))
        before = (before if before else len(past)) - 1
    if length:
        sums = predictor.sums[cell, slot, link, length - 1]
        for i in range(length + 1):
            for j in range(i, length + 1):
                sums[i, j] += lags[now, j - i]
            now = (now if now else len(past)) - 1


@inner
def _fit(
    predictor: Predictor, cell: int, link: int, slot: int, order: int, n_windows: int, ridge: float
) -> float:
    """Leave the weights of the past reports in the last row of `work`, the oldest first.

    Returns the variance by which they miss the true channel.
    """
    work, sums = predictor.work[cell], predictor.sums[cell, slot, link]
    for m in range(order + 1):
        for n in range(m + 1):
            total = complex(ridge if m == n else 0.0)
            # A steady signal has the same law backwards and conjugated: twice the samples.
            for length in range(order - 1, len(sums)):
                total += sums[length, order - m, order - n] + sums[length, n, m]
            work[m, n] = total
    # Elimination on the normal equations, whose last pivot is the squared residual.
    for k in range(order):
        inverse = 1 / work[k, k].real
        for i in range(k + 1, order + 1):
            factor = work[i, k] * inverse
            for j in range(k + 1, i + 1):
                work[i, j] -= factor * work[j, k].conjugate()
    one_step, weights = work[-2], work[-1]
    for k in range(order - 1, -1, -1):
        total = work[order, k]
        for j in range(k + 1, order):
            total -= work[j, k] * one_step[j]
        weights[k] = one_step[k] = total * (1 / work[k, k].real)
    echoes = 1.0  # Each further step carries the earlier ones' surprises along.
    for _ in range(1, predictor.delay):
        newest = weights[order - 1]
        echoes += newest.real**2 + newest.imag**2
        for k in range(order - 1, -1, -1):
            weights[k] = newest * one_step[k] + (weights[k - 1] if k else 0j)
    # A fit flatters itself on its own samples. This is Akaike's final prediction error.
    samples = 2 * n_windows * predictor.n_rbls
    surprise = work[order, order].real / samples * (samples + order) / max(samples - order, 1)
    return max(surprise * echoes - predictor.noise, 0.1 * predictor.noise)  # type: ignore[no-any-return]


@inner
def _predict(predictor: Predictor, cell: int, link: int, slot: int, taken: int, order: int) -> None:
    past, weights = predictor.past[cell], predictor.work[cell, -1]
    oldest = (taken - order + 1) % len(past)
    for group in range(past.shape[1]):
        total, place = splat(0j), oldest
        for k in range(order):
            total = multiply_add(weights[k], load_complex(past, place, group, link, slot), total)
            place = place + 1 if place + 1 < len(past) else 0
        store(predictor.guess, cell, group, link, slot, total)


@inner
def recall(
    predictor: Predictor | None, cell: int, link: int, slot: int, report: Floats, belief: Floats
) -> bool:
    """Write one entry of the reports and then of the guess, if the cell has a predictor at work."""
    if predictor is None:
        return False
    if not predictor.n_rbls:
        return False
    latest = predictor.past[cell, (predictor.learnt[cell, slot] - 1) % (predictor.order + 1)]
    for group in range(len(report)):
        store(report, group, link, slot, load_complex(latest, group, link, slot))
        store(belief, group, link, slot, load_complex(predictor.guess, cell, group, link, slot))
    return True
