"""Random numbers as pure functions of a key.

A key is 64 bits, and `derive` gives it any number of independent children. So a UE's paths, or a
mega block's phases, can be computed alone, in any order and on any thread: nothing has a state to
share, to save or to get out of step. NumPy's generators would each have to be made in Python.
"""

import math

import numpy as np

from mmwave_gym.compiled.elementary import log, phasor
from mmwave_gym.compiled.jit import inner
from mmwave_gym.compiled.lanes import LANES, SPLITMIX_ROUNDS, SPLITMIX_STEP, Lanes, sqrt, uniforms

Key = np.uint64

# The children of a drop's seed. Each has its own, so that no option changes another's draws.
CHANNELS, REPORT_NOISE, ARRIVALS, SITES, BLOCKAGE = range(5)
_SHIFTS, _FACTORS = map(tuple, np.array(SPLITMIX_ROUNDS, np.uint64).T)


@inner
def derive(key: Key, child: int) -> Key:
    """Return output number `child` of the SplitMix64 generator that starts at `key`.

    The generator is from Steele, Lea and Flood, "Fast splittable pseudorandom number generators".
    """
    z = key + np.uint64(np.int64(child + 1)) * np.uint64(SPLITMIX_STEP)
    z = (z ^ (z >> _SHIFTS[0])) * _FACTORS[0]
    z = (z ^ (z >> _SHIFTS[1])) * _FACTORS[1]
    return Key(z ^ (z >> _SHIFTS[2]))


@inner
def uniform(key: Key, child: int) -> float:
    """Return a uniform number strictly between 0 and 1."""
    return (float(np.int64(derive(key, child) >> np.uint64(12))) + 0.5) * 2.0**-52


@inner
def exponential(key: Key, child: int) -> float:
    """Return an exponential number of mean 1."""
    return -math.log(uniform(key, child))


@inner
def normal(key: Key, child: int) -> float:
    """Return a standard normal number, by the Box-Muller transform."""
    pair = derive(key, child)
    return math.sqrt(2 * exponential(pair, 0)) * math.cos(2 * math.pi * uniform(pair, 1))


@inner
def truncated_normal(key: Key, child: int, limit: float) -> float:
    """Return a standard normal number, drawn again until it lies within ±limit."""
    attempts, attempt = derive(key, child), 0
    value = normal(attempts, attempt)
    while abs(value) > limit:
        attempt += 1
        value = normal(attempts, attempt)
    return value


@inner
def complex_normals(key: Key, group: int) -> Lanes:
    """Return complex normal lanes of variance 1. Each group uses 2·LANES children of the key."""
    first = 2 * LANES * group
    return sqrt(-1.0 * log(uniforms(key, first))) * phasor(uniforms(key, first + LANES))


@inner
def poisson(key: Key, child: int, mean: float) -> int:
    """Return a Poisson number: the arrivals of a unit-rate process before time `mean`."""
    arrivals = derive(key, child)
    count, time = 0, exponential(arrivals, 0)
    while time < mean:
        count += 1
        time += exponential(arrivals, count)
    return count
