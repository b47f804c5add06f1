"""Predicting each channel entry from its own past reports, and knowing how far off that may be.

An entry is a sum of paths that each turn at a steady rate, the same in every RBL. So one linear
model serves all its RBLs, and each report brings as many samples to fit it by least squares. It is
told nothing of the fading. Where a beam has too few fresh reports, its own links keep their latest,
and it is taken to reach no others.

The ideal cell has None in place of the `Predictor`. Other cells that do not use it have it empty.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    Lanes,
    abs2,
    conj,
    lane,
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
DOUBT = 0.07  # samples' worth of belief that reports are unrelated
USELESS = 0.9  # a link's own beam keeps its report, if a prediction would miss this much of it
HORIZON = 8  # the longest delay that is bridged
_RIDGE, _ONE_STEP, _WEIGHTS = range(3)  # the rows of `work` below the normal equations


class Predictor(NamedTuple):
    """The past reports of many cells, and what follows from them. Arrays have the cells first."""

    order: int  # the most past reports that a prediction reads
    delay: int
    n_rbls: int
    noise: float
    learnt: Ints  # [slots]: 1 + the mega block of the latest report that was taken in
    run: Ints  # [slots]: how many of the latest reports came in a row
    windows: Ints  # [slots, order + 1]: how often a report had just so many before it in a row
    past: Floats  # [order + 1, RBL groups, links, slots, 2, LANES]: a ring of reports
    # The fit takes eight links at a time, so these three have groups of links, and lanes last.
    lags: Floats  # [slots, groups, order + 1, order + 1]: each of those times the earlier ones
    sums: Floats  # [slots, groups, order, order + 1, order + 1]: the products of the windows
    work: Floats  # [order + 4, order + 1]: the normal equations, and the rows that are named below
    guess: Floats  # [RBL groups, links, slots, 2, LANES]: of the present channel
    error: Floats  # [links, slots]: the variance of what that misses

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Predictor":
        """Make room for many cells, if their method predicts or needs the error."""
        order = config.prediction_order
        is_used = (config.adapts_links or order > 0) and not config.has_exact_reports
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
            learnt=zeros(n_cells, n_slots, dtype=np.int64),
            run=zeros(n_cells, n_slots, dtype=np.int64),
            windows=zeros(n_cells, n_slots, size, dtype=np.int64),
            past=zeros(n_cells, size, *channel),
            lags=zeros(n_cells, n_slots, n_groups(n_links), size, size, 2, LANES),
            sums=zeros(n_cells, n_slots, n_groups(n_links), order, size, size, 2, LANES),
            work=zeros(n_cells, order + 4, size, 2, LANES),
            guess=zeros(n_cells, *channel),
            error=zeros(n_cells, n_links, n_slots),
        )

    def lasting(self) -> list[NDArray[np.generic]]:
        """Return the arrays that a drop changes."""
        history = [self.learnt, self.run, self.windows, self.past, self.lags, self.sums]
        return [*history, self.guess, self.error]


@inner
def follow_beam(
    predictor: Predictor, cell: int, slot: int, taken: int, age: int, gain: Floats, beam_of: Ints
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
    past, work, size = predictor.past[cell], predictor.work[cell], predictor.order + 1
    lags, sums, newest = predictor.lags[cell, slot], predictor.sums[cell, slot], taken % size
    for group in range(len(lags)):
        links = range(group * LANES, min((group + 1) * LANES, len(gain)))
        if is_new:
            length = min(run - 1, predictor.order)
            for link in links:
                _multiply(past, newest, length, link, slot, lags[group])
            _add_window(lags[group], newest, length, sums[group])
        missed = splat(math.inf)
        if order:
            for place in range(LANES):
                own = gain[min(group * LANES + place, len(gain) - 1)]
                work[size + _RIDGE, 0, 0, place] = DOUBT * (own + predictor.noise) + 1e-30
            # A fit flatters itself on its own samples. This is Akaike's final prediction error.
            samples = 2 * n_windows * predictor.n_rbls
            factor = (samples + order) / max(samples - order, 1) / samples
            missed = _fit(sums[group], order, predictor.delay, work) * factor - predictor.noise
        for link in links:
            place, error = link % LANES, max(lane(missed, link % LANES), 0.1 * predictor.noise)
            n_read, weights = order, work[size + _WEIGHTS]
            # A link whose own beam were guessed as nothing would never be served.
            is_own = beam_of[link] == slot
            if not order or (is_own and error > USELESS * gain[link]):
                # To cancel another beam by an old report's phase does more harm than good.
                is_kept = is_own or not age or not predictor.order
                n_read, weights[0, 0, place], weights[0, 1, place] = 1, 1.0 * is_kept, 0.0
                error = predictor.noise + gain[link] * (age > 0)
            predictor.error[cell, link, slot] = error
            _predict(past, newest, n_read, weights, link, slot, predictor.guess[cell])


@inner
def _multiply(past: Floats, newest: int, length: int, link: int, slot: int, lags: Floats) -> None:
    """Write the products of a new report with itself and the `length` before it, over all RBLs."""
    before = newest
    for lag in range(length + 1):
        total = splat(0j)
        for group in range(past.shape[1]):
            earlier = conj(load_complex(past, before, group, link, slot))
            total = multiply_add(earlier, load_complex(past, newest, group, link, slot), total)
        lags[newest, lag, 0, link % LANES] = lane_sum(real_part(total))
        lags[newest, lag, 1, link % LANES] = lane_sum(real_part(total * -1j))
        before = (before if before else len(past)) - 1


@inner
def _add_window(lags: Floats, newest: int, length: int, sums: Floats) -> None:
    """Add the products among a new report and the `length` before it to the sums of that length."""
    for i in range(length + 1 if length else 0):
        for j in range(i, length + 1):
            total = load_complex(sums, length - 1, i, j) + load_complex(lags, newest, j - i)
            store(sums, length - 1, i, j, total)
        newest = (newest if newest else len(lags)) - 1


@inner
def _fit(sums: Floats, order: int, steps: int, work: Floats) -> Lanes:
    """Write the weights of the past reports, the oldest first, and return the squared residual."""
    size = work.shape[1]
    one_step, weights = work[size + _ONE_STEP], work[size + _WEIGHTS]
    for m in range(order + 1):
        for n in range(m + 1):
            total = load_complex(work, size + _RIDGE, 0) * (1.0 if m == n else 0.0)
            # A steady signal has the same law backwards and conjugated: twice the samples.
            for length in range(order - 1, len(sums)):
                total += load_complex(sums, length, order - m, order - n)
                total += load_complex(sums, length, n, m)
            store(work, m, n, total)
    # Elimination on the normal equations, whose last pivot is the squared residual.
    for k in range(order):
        inverse = 1.0 / real_part(load_complex(work, k, k))
        for i in range(k + 1, order + 1):
            factor = load_complex(work, i, k) * inverse
            for j in range(k + 1, i + 1):
                rest = load_complex(work, i, j) - factor * conj(load_complex(work, j, k))
                store(work, i, j, rest)
    for k in range(order - 1, -1, -1):
        total = load_complex(work, order, k)
        for j in range(k + 1, order):
            total -= load_complex(work, j, k) * load_complex(one_step, j)
        store(one_step, k, total * (1.0 / real_part(load_complex(work, k, k))))
        store(weights, k, load_complex(one_step, k))
    echoes = splat(1.0)  # Each further step carries the earlier ones' surprises along.
    for _ in range(1, steps):
        last = load_complex(weights, order - 1)
        echoes += abs2(last)
        for k in range(order - 1, -1, -1):
            older = load_complex(weights, k - 1) if k else splat(0j)
            store(weights, k, last * load_complex(one_step, k) + older)
    return real_part(load_complex(work, order, order)) * echoes


@inner
def _predict(
    past: Floats, newest: int, order: int, weights: Floats, link: int, slot: int, guess: Floats
) -> None:
    for group in range(past.shape[1]):
        total, place = splat(0j), newest
        for k in range(order - 1, -1, -1):
            weight = complex(weights[k, 0, link % LANES], weights[k, 1, link % LANES])
            total = multiply_add(weight, load_complex(past, place, group, link, slot), total)
            place = (place if place else len(past)) - 1
        store(guess, group, link, slot, total)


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
