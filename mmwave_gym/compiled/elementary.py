"""Elementary functions on lanes. The C library's take one number at a time."""

import math

from mmwave_gym.compiled.jit import inner, unrolled
from mmwave_gym.compiled.lanes import (
    Lanes,
    frexp,
    make_complex,
    maximum,
    power_of_two,
    rint,
    splat,
    where,
)

# Taylor coefficients, highest first, for Horner's rule.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_EXP = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ARTANH = tuple(1 / (2 * k + 1) for k in range(7, -1, -1))


@unrolled
def polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Return the polynomial with these coefficients, highest first, at x."""
    value = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inner
def phasor(turns: Lanes) -> Lanes:
    """Return exp(j·2π·turns), to about 1e-14."""
    # The series converges fast on a quarter of the angle, and two squarings restore the rest.
    x = (turns - rint(turns)) * (math.pi / 2)
    quarter = make_complex(polynomial(_COSINE, x * x), x * polynomial(_SINE, x * x))
    half = quarter * quarter
    return half * half


@inner
def log(value: Lanes) -> Lanes:
    """Return the natural logarithm of positive numbers, to about 1e-13."""
    mantissa, exponent = frexp(value)
    low = mantissa < math.sqrt(0.5)
    mantissa = where(low, 2.0 * mantissa, mantissa)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return 2.0 * z * polynomial(_ARTANH, z * z) + where(low, exponent - 1.0, exponent) * math.log(2)


@inner
def exp(value: Lanes) -> Lanes:
    """Return e**value, to about 1e-13, for values up to 700. Those under -700 count as -700."""
    value = maximum(value, -700.0)
    doublings = rint(value * (1 / math.log(2)))
    return polynomial(_EXP, value - doublings * math.log(2)) * power_of_two(doublings)
