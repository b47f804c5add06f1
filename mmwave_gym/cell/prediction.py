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

from mmwave_gym.compiled.jit import Floats, Ints, inlined, inner, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
    Lanes,
    abs2,
    conj,
    imaginary_part,
    lane,
    lane_sum,
    load_complex,
    multiply_add,
    n_groups,
    prefetch,
    real_part,
    splat,
    store,
)
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop

# Chosen on validation drops.
DOUBT = 0.07  # samples' worth of belief that reports are unrelated
USELESS = 0.9  # a link's own beam keeps its report, if a prediction would miss this much of it
HORIZON = 8  # the longest delay that is bridged
_RIDGE, _ONE_STEP, _WEIGHTS = range(3)  # the rows of `work` below the normal equations


class Predictor(NamedTuple):
    """The past reports of many cells, and what follows from them. Arrays have the cells first.

    Beams that always report together form a batch: all of them, or with in-use sounding each alone.
    Entry `slot * links + link` lies in its batch's range, and the fit takes eight at a time.
    """

    order: int  # the most past reports that a prediction reads
    delay: int
    n_rbls: int
    noise: float
    span: int  # the slots of a batch
    learnt: Ints  # [batches]: 1 + the mega block of the latest report that was taken in
    run: Ints  # [batches]: how many of the latest reports came in a row
    windows: Ints  # [batches, order + 1]: how often a report had just so many before it in a row
    basis: Ints  # [batches]: the order of the present guess, or -1 for an old report
    past: Floats  # [entries, order + 1, RBL groups, 2, LANES]: a ring of reports
    # These three have groups of entries, with the lanes last. `_place` numbers the pairs.
    lags: Floats  # [batches, groups, order + 1, order + 1]: each report times the earlier ones
    sums: Floats  # [batches, order, groups, pairs]: those products, over the windows of each length
    work: Floats  # [order + 4, order + 1]: the normal equations, and the rows that are named above
    guess: Floats  # [RBL groups, links, slots, 2, LANES]: of the present channel
    error: Floats  # [links, slots]: the variance of what that misses

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "Predictor":
        """Make room for many cells, if their method predicts or needs the error."""
        is_used = config.adapts_links or config.prediction_order > 0
        sizes = config.prediction_order, config.n_rbls, config.n_links, config.n_slots
        order, n_rbls, n_links, n_slots = (
            sizes if is_used and not config.has_exact_reports else (0, 0, 0, 0)
        )
        span = 1 if config.sounding == "in-use" else config.n_slots
        size, batches, groups = order + 1, (n_cells, n_slots // span), n_groups(span * n_links)
        return cls(
            order,
            config.report_delay,
            n_rbls,
            config.report_noise,
            span,
            learnt=zeros(*batches, dtype=np.int64),
            run=zeros(*batches, dtype=np.int64),
            windows=zeros(*batches, size, dtype=np.int64),
            basis=zeros(*batches, dtype=np.int64),
            past=zeros(n_cells, n_slots * n_links, size, n_groups(n_rbls), 2, LANES),
            lags=zeros(*batches, groups, size, size, 2, LANES),
            sums=zeros(*batches, order, groups, size * (size + 1) // 2, 2, LANES),
            work=zeros(n_cells, order + 4, size, 2, LANES),
            guess=zeros(n_cells, n_groups(n_rbls), n_links, n_slots, 2, LANES),
            error=zeros(n_cells, n_links, n_slots),
        )

    def lasting(self) -> list[NDArray[np.generic]]:
        """Return the arrays that a drop changes, and that start at zero."""
        return [self.learnt, self.run, self.windows, self.basis, self.error]

    def memory(self) -> list[NDArray[np.generic]]:
        """Return the large ones that a drop writes before it reads them, so a reset spares them."""
        return [self.past, self.lags, self.sums, self.guess]


@inlined
def prefetch_past(predictor: Predictor, cell: int, link: int, slot: int) -> None:
    """Let an entry's past come from memory while its new report is computed."""
    past = predictor.past[cell, slot * predictor.error.shape[1] + link]
    for before in range(min(predictor.run[cell, slot // predictor.span] + 1, len(past))):
        for group in range(past.shape[1]):
            prefetch(past, before, group, 0)
            prefetch(past, before, group, 1)


@inner
def follow_batch(
    predictor: Predictor, drop: Drop, cell: int, batch: int, taken: int, age: int
) -> None:
    """Write a batch's guesses and errors from its reports up to mega block `taken`.

    If that report is new, it must stand in `guess`. A second call in a mega block does no harm.
    """
    is_new, windows = predictor.learnt[cell, batch] != taken + 1, predictor.windows[cell, batch]
    if is_new:
        in_a_row = predictor.learnt[cell, batch] == taken
        predictor.run[cell, batch] = predictor.run[cell, batch] * in_a_row + 1
        predictor.learnt[cell, batch] = taken + 1
    run = predictor.run[cell, batch]
    length, order, n_windows = min(run - 1, predictor.order), 0, 0
    windows[length] += is_new
    if 0 < age == predictor.delay <= HORIZON:
        order, n_windows = _usable_order(windows, run)
    basis = order if order or not age else -1
    if not is_new and basis == predictor.basis[cell, batch]:
        return
    predictor.basis[cell, batch] = basis

    past, work, guess = predictor.past[cell], predictor.work[cell], predictor.guess[cell]
    lags, sums = predictor.lags[cell, batch], predictor.sums[cell, batch]
    size, n_links, first = predictor.order + 1, len(drop.beam_of), batch * predictor.span
    newest, end = taken % size, min(first + predictor.span, drop.n_beams[0]) * n_links
    for group, start in enumerate(range(first * n_links, end, LANES)):
        entries = range(start, min(start + LANES, end))
        for place in range(LANES):
            slot, link = divmod(min(start + place, end - 1), n_links)
            gain = drop.codebook_gain[link, drop.beams[slot]]
            work[size + _RIDGE, 0, 0, place] = DOUBT * (gain + predictor.noise) + 1e-30
            if is_new and start + place < end:
                for rbls in range(len(guess)):
                    store(past, start + place, newest, rbls, load_complex(guess, rbls, link, slot))
                _multiply(past[start + place], newest, length, lags[group, newest], place)
        if is_new and length:
            _add_window(lags[group], newest, length, windows[length] == 1, sums[length - 1, group])
        missed = splat(math.inf)
        if order:
            # A fit flatters itself on its own samples. This is Akaike's final prediction error.
            samples = 2 * n_windows * predictor.n_rbls
            factor = (samples + order) / max(samples - order, 1) / samples
            _write_equations(sums, windows, group, order, work)
            missed = _fit(order, predictor.delay, work) * factor - predictor.noise
        for place, entry in enumerate(entries):
            (slot, link), error = divmod(entry, n_links), lane(missed, place)
            n_read, weights, error = order, work[size + _WEIGHTS], max(error, 0.1 * predictor.noise)
            gain, is_own = drop.codebook_gain[link, drop.beams[slot]], drop.beam_of[link] == slot
            # A link whose own beam were guessed as nothing would never be served.
            if not order or (is_own and error > USELESS * gain):
                # To cancel another beam by an old report's phase does more harm than good.
                n_read = int(is_own or not age or not predictor.order)
                weights[0, 0, place], weights[0, 1, place] = 1.0, 0.0
                error = predictor.noise + gain * (age > 0)
            predictor.error[cell, link, slot] = error
            for rbls in range(len(guess)):
                predicted = _predict(past[entry], newest, n_read, weights, place, rbls)
                store(guess, rbls, link, slot, predicted)


@inner
def _usable_order(windows: Ints, run: int) -> tuple[int, int]:
    """Return the highest order that has reports to read and windows to fit on, and those."""
    n_windows = 0
    for length in range(len(windows) - 1, 0, -1):
        n_windows += windows[length]
        if n_windows and length <= run:
            return length, n_windows
    return 0, 0


@inner
def _multiply(past: Floats, newest: int, length: int, lags: Floats, place: int) -> None:
    """Write the products of a new report with itself and the `length` before it, over all RBLs."""
    for before in range(len(past)):  # in the order of memory, which the processor reads ahead in
        lag = newest - before + len(past) * (before > newest)
        if lag <= length:
            total = splat(0j)
            for group in range(past.shape[1]):
                earlier = conj(load_complex(past, before, group))
                total = multiply_add(earlier, load_complex(past, newest, group), total)
            lags[lag, 0, place] = lane_sum(real_part(total))
            lags[lag, 1, place] = lane_sum(imaginary_part(total))


@inner
def _place(size: int, i: int, j: int) -> int:
    """Return the number of the pair of reports i ≤ j in a window, counted back from the newest."""
    return i * size - (i * (i + 1) >> 1) + j


@inner
def _add_window(lags: Floats, newest: int, length: int, is_first: bool, sums: Floats) -> None:
    """Add the products among a new report and the `length` before it to the sums of that length."""
    for i in range(length + 1):
        for j in range(i, length + 1):
            pair = _place(len(lags), i, j)
            total = splat(0j) if is_first else load_complex(sums, pair)
            store(sums, pair, total + load_complex(lags, newest, j - i))
        newest = (newest if newest else len(lags)) - 1


@inner
def _write_equations(sums: Floats, windows: Ints, group: int, order: int, work: Floats) -> None:
    """Write the lower half of the normal equations, from all windows that are long enough."""
    size = work.shape[1]
    for m in range(order + 1):
        for n in range(m):
            store(work, m, n, splat(0j))
        store(work, m, m, load_complex(work, size + _RIDGE, 0))
    for length in range(order, size):
        for m in range(order + 1 if windows[length] else 0):
            for n in range(m + 1):
                # A steady signal has the same law backwards and conjugated: twice the samples.
                forwards = load_complex(sums, length - 1, group, _place(size, order - m, order - n))
                backwards = load_complex(sums, length - 1, group, _place(size, n, m))
                store(work, m, n, load_complex(work, m, n) + forwards + backwards)


@inner
def _fit(order: int, steps: int, work: Floats) -> Lanes:
    """Write the weights of the past reports, the oldest first, and return the squared residual."""
    size = work.shape[1]
    one_step, weights = work[size + _ONE_STEP], work[size + _WEIGHTS]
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
    past: Floats, newest: int, order: int, weights: Floats, place: int, rbls: int
) -> Lanes:
    """Return one entry's guess in a group of RBLs, by the weights in lane `place`."""
    total = splat(0j)
    for k in range(order - 1, -1, -1):
        weight = complex(weights[k, 0, place], weights[k, 1, place])
        total = multiply_add(weight, load_complex(past, newest, rbls), total)
        newest = (newest if newest else len(past)) - 1
    return total


@inner
def recall_guess(
    predictor: Predictor | None, cell: int, link: int, slot: int, belief: Floats
) -> bool:
    """Write one entry of the guess, and tell whether the cell has a predictor at work."""
    if predictor is None:
        return False
    for group in range(predictor.guess.shape[1]):
        store(belief, group, link, slot, load_complex(predictor.guess, cell, group, link, slot))
    return predictor.n_rbls > 0


@inner
def recall_report(
    predictor: Predictor | None, cell: int, link: int, slot: int, report: Floats
) -> None:
    """Write one entry of the latest reports, if the cell has a predictor at work."""
    if predictor is None:
        return
    if predictor.n_rbls:
        newest = (predictor.learnt[cell, slot // predictor.span] - 1) % (predictor.order + 1)
        latest = predictor.past[cell, slot * report.shape[1] + link, newest]
        for group in range(len(report)):
            store(report, group, link, slot, load_complex(latest, group))
