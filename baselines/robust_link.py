"""A precoder and an MCS for a channel that is known only up to an error.

Throughout, `h` [RBLs, L, L] has a row for each stream's link and a column for each chosen beam.
Each entry is off by independent complex Gaussian noise, whose variances are `error`.
"""

import numpy as np

from mmwave_gym.compiled.jit import Complexes, Floats, Ints
from mmwave_gym.radio.mcs import McsTable

# Chosen on validation drops.
_ROUNDS = 5
_STRAY_SIGNAL = 0.5  # the share of a stream's own unknown part that counts as signal
_SAMPLES = 32  # of the error, from which each MCS is chosen


def radiated(precoder: Complexes, gram: Complexes) -> Floats:
    """Return each column's aᴴ·C·a, as [RBLs, L]."""
    power: Floats = np.maximum((precoder.conj() * (gram @ precoder)).sum(axis=1).real, 0)
    return power


def robust_precoder(
    h: Complexes, error: Floats, gram: Complexes, weight: Floats, power: Floats, top_sinr: float
) -> Complexes:
    """Return columns [RBLs, L, L] with their powers in them, for a high Σ weight·ln(1 + SINR).

    It starts from regularised ZF at `power`, and takes a few steps of the weighted MMSE iteration
    (Shi, Razaviyayn, Luo and He, 2011), with the error counted as interference.
    """
    eye, transposed = np.eye(len(gram)), h.conj().swapaxes(1, 2)

    def aim(care: Floats, wanted: Complexes) -> Complexes:
        """Point columns at `wanted`, and away from each link by its `care`."""
        cost = transposed @ (care[..., None] * h) + eye * (care[:, None] @ error)
        # At a huge SNR, rounding would swallow the noise term and leave it singular.
        ridge = 1e-12 * np.trace(cost + gram, axis1=1, axis2=2).real[:, None, None] * eye
        return np.asarray(np.linalg.solve(cost + gram + ridge, wanted), complex)

    def spend(columns: Complexes, shares: Floats, present: Floats) -> Complexes:
        return columns * np.sqrt(shares / np.maximum(present, 1e-200))[:, None]

    columns = aim(power, transposed + eye * np.sqrt(error))
    columns = spend(columns, power, radiated(columns, gram))
    for _ in range(_ROUNDS):
        through, stray = h @ columns, error @ np.abs(columns) ** 2
        own = np.diagonal(through, 0, 1, 2)
        signal = np.abs(own) ** 2 + _STRAY_SIGNAL * np.diagonal(stray, 0, 1, 2)
        rest = 1 + ((np.abs(through) ** 2 + stray) * (1 - eye)).sum(axis=2)
        rest += (1 - _STRAY_SIGNAL) * np.diagonal(stray, 0, 1, 2)
        # More SINR is worth little to a stream that is past the highest MCS.
        pull = weight / rest / (1 + (signal / rest / (2 * top_sinr)) ** 2)
        pull /= np.maximum((pull * signal / (signal + rest)).sum(axis=1, keepdims=True), 1e-200)
        wanted = transposed * own[:, None] + _STRAY_SIGNAL * error.swapaxes(1, 2) * columns
        columns = aim(pull * signal / (signal + rest), wanted * pull[:, None])
        total = radiated(columns, gram).sum(axis=1, keepdims=True)
        columns = spend(columns, np.ones_like(total), total)
    return columns


def best_mcs(h: Complexes, error: Floats, columns: Complexes, table: McsTable, seed: int) -> Ints:
    """Return [RBLs, L]: the MCS with the highest rate times its chance to arrive."""
    n = h.shape[1]
    draws = np.random.default_rng(seed).normal(size=(n, _SAMPLES, 2 * n)).view(complex)
    rows = h[:, :, None] + np.sqrt(error / 2)[:, :, None] * draws
    gains = np.abs(rows.reshape(len(h), -1, n) @ columns).reshape(rows.shape) ** 2
    signal = np.einsum("qusu->qus", gains)
    sinr = np.sort(signal / np.maximum(1 + gains.sum(axis=-1) - signal, 1), axis=-1)
    level = table.thresholds.searchsorted(sinr * (1 - 1e-9), side="right")
    # The level of the k-th lowest sample arrives in all the samples from it up.
    worth = np.append(0, table.rates)[level] * np.arange(_SAMPLES, 0, -1)
    return np.take_along_axis(level, worth.argmax(axis=-1)[..., None], -1)[..., 0]
