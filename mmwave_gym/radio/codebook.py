"""Analog beams for a half-wavelength linear array, and what a path looks like through them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmwave_gym.compiled.elementary import phasor
from mmwave_gym.compiled.jit import Complexes, Floats, inner
from mmwave_gym.compiled.lanes import Lanes, load_complex, multiply_add, splat, store

_GRID_PER_ELEMENT = 16
_ROUNDS = 20


def array_response(sine: Floats, n_antennas: int) -> Complexes:
    """Return a(φ)ₙ = exp(jπn·sin φ), with the antennas on a new last axis."""
    return np.exp(1j * np.pi * np.multiply.outer(sine, np.arange(n_antennas)))


@lru_cache(maxsize=16)
def sector_codebook(n_antennas: int, n_beams: int) -> Complexes:
    """Return unit-norm, constant-modulus beams [beams, antennas] that tile sin φ in [-1, 1].

    One beam is widened to fill a sector, by turns asking for a flat pattern there and for equal
    magnitudes on the antennas. The others are that beam, steered.
    """
    n = np.arange(n_antennas) - (n_antennas - 1) / 2
    shape = np.ones(n_antennas, complex)
    if n_beams < n_antennas:
        points = _GRID_PER_ELEMENT * n_antennas
        grid = (2 * np.arange(points) + 1) / points - 1
        pattern = np.exp(-1j * np.pi * np.outer(grid[np.abs(grid) < 1 / n_beams], n))
        shape = np.exp(1j * np.pi * n**2 / (n_antennas * n_beams))
        for _ in range(_ROUNDS):
            flat = np.exp(1j * np.angle(pattern @ shape))
            shape = np.exp(1j * np.angle(pattern.conj().T @ flat))
    centres = (2 * np.arange(n_beams) + 1) / n_beams - 1
    beams: Complexes = shape * np.exp(1j * np.pi * np.outer(centres, n)) / np.sqrt(n_antennas)
    beams.flags.writeable = False
    return beams


def gram_matrix(codebook: Complexes) -> Complexes:
    """Return wᵢᴴ·wⱼ [beams, beams] for a codebook [beams, antennas]."""
    return codebook.conj() @ codebook.T


class FoldedCodebook(NamedTuple):
    """A sector codebook of B beams, as w_b[n] = first[n] · steering[b, n mod B]."""

    first: Complexes  # [antennas]
    steering: Complexes  # [B, min(B, antennas)]

    @classmethod
    def of(cls, codebook: Complexes) -> "FoldedCodebook":
        """Fold the result of `sector_codebook`."""
        return cls(codebook[0].copy(), (codebook / codebook[0])[:, : len(codebook)].copy())


@inner
def project(
    codebook: FoldedCodebook, sine: Lanes, folded: Floats, response: Floats, bundle: int
) -> None:
    """Write a(φ)ᴴ·w_b of eight paths into response[:, bundle], which is [beams, 2, LANES].

    Steering repeats every B antennas, so the antennas are first summed modulo B, in `folded`
    [B, 2, LANES]. At 128 antennas and 32 beams that leaves a third of the products.
    """
    n_beams, period = codebook.steering.shape
    for m in range(period):
        store(folded, m, splat(0j))
    step, element, m = phasor(-0.5 * sine), splat(1 + 0j), 0
    for weight in codebook.first:
        store(folded, m, multiply_add(element, weight, load_complex(folded, m)))
        element *= step
        m = m + 1 if m + 1 < period else 0
    for beam in range(n_beams):
        total = splat(0j)
        for m in range(period):
            # Not fused: then only one addition, and no product, waits for the last term.
            total += load_complex(folded, m) * codebook.steering[beam, m]
        store(response, beam, bundle, total)
