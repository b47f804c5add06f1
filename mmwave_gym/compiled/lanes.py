"""Arithmetic on eight numbers at once: eight RBLs, or eight paths.

A `Lanes` value is eight real or complex numbers that a kernel keeps in vector registers. It takes
the usual operators, and mixes with scalars. In memory, real lanes are an array's last axis, and
complex lanes are its last two, [2, LANES], with real and imaginary parts apart.

The NumPy bodies below define what each function means, and run when Numba is switched off.
`lowering.py` gives Numba the same meanings as vector instructions. We spell vectors out because
22 RBLs are too short a loop for the compiler to vectorise well unaided.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

LANES = 8
SPLITMIX_STEP = 0x9E3779B97F4A7C15
SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
Lanes: TypeAlias = Any


def n_groups(count: int) -> int:
    """Return how many groups of lanes hold `count` numbers."""
    return (count + LANES - 1) // LANES


def splat(value: complex) -> Lanes:
    """Return `value` in every lane."""
    return np.full(LANES, value + 0.0)


def load(array: NDArray[Any], *index: int) -> Lanes:
    """Return array[index], with an index on each axis but the last."""
    return array[index].copy()


def load_complex(array: NDArray[Any], *index: int) -> Lanes:
    """Return array[index] as complex lanes, with an index on each axis but the last two."""
    return array[index][0] + 1j * array[index][1]


def store(array: NDArray[Any], *index_and_value: Any) -> None:
    """Set array[index] to real or complex lanes."""
    index, value = index_and_value[:-1], index_and_value[-1]
    array[index] = (value.real, value.imag) if np.iscomplexobj(value) else value


def prefetch(array: NDArray[Any], *index: int) -> None:
    """Ask the processor to bring the real lanes array[index] near, without waiting for them."""


def multiply_add(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Return a·b + c in fused instructions, for complex a and c."""
    return a * b + c


def where(mask: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    """Choose lane by lane."""
    return np.where(mask, yes, no)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger in each lane; `b` if either is NaN."""
    return np.where(a > b, a, b)


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller in each lane; `b` if either is NaN."""
    return np.where(a < b, a, b)


def any_lane(mask: Lanes) -> bool:
    """Tell whether a comparison held in any lane."""
    return bool(mask.any())


def lane(value: Lanes, index: int) -> Any:
    """Return one lane as a scalar."""
    return value[index]


def lane_sum(value: Lanes) -> float:
    """Return the sum of real lanes."""
    return float(value.sum())


def lane_max(value: Lanes) -> float:
    """Return the largest of real lanes."""
    return float(value.max())


def reverse(value: Lanes) -> Lanes:
    """Return complex lanes in the opposite order."""
    return value[::-1]


def look_up(table: NDArray[Any], index: Lanes) -> Lanes:
    """Return table[index] for lanes that hold whole numbers."""
    return table[index.astype(int)]


def make_complex(real: Lanes, imag: Lanes) -> Lanes:
    """Join real and imaginary parts."""
    return real + 1j * imag


def conj(value: Lanes) -> Lanes:
    """Return the complex conjugate."""
    return value.conj()


def real_part(value: Lanes) -> Lanes:
    """Return the real part."""
    return value.real


def imaginary_part(value: Lanes) -> Lanes:
    """Return the imaginary part."""
    return value.imag


def abs2(value: Lanes) -> Lanes:
    """Return the squared magnitude."""
    return value.real**2 + value.imag**2


def sqrt(value: Lanes) -> Lanes:
    """Return the square root."""
    return np.sqrt(value)


def rint(value: Lanes) -> Lanes:
    """Round to the nearest whole number."""
    return np.rint(value)


def frexp(value: Lanes) -> tuple[Lanes, Lanes]:
    """Split positive, normal numbers into m in [0.5, 1) and e, with value = m * 2**e."""
    mantissa, exponent = np.frexp(value)
    return mantissa, exponent.astype(float)


def power_of_two(exponent: Lanes) -> Lanes:
    """Return 2**exponent, for whole numbers from -1022 to 1023."""
    return 2.0**exponent


def uniforms(key: np.uint64, first: int) -> Lanes:
    """Return `randomness.uniform(key, child)` for the children from `first` on."""
    z = key + np.arange(first + 1, first + 1 + LANES, dtype=np.uint64) * np.uint64(SPLITMIX_STEP)
    for shift, factor in SPLITMIX_ROUNDS:
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return ((z >> np.uint64(12)) + 0.5) * 2.0**-52
