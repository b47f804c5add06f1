"""Random numbers as pure functions of a key.

A key is 64 bits, and `derive` gives it any number of independent children. So a UE's paths, or a
mega block's phases, can be computed alone, in any order and on any thread: nothing has a state to
share, to save or to get out of step. NumPy's generators would each have to be made in Python.
"""

import math

import numpy as np

from mmwave_gym.compiled.jit import inner

Key = np.uint64


@inner
def derive(key: Key, child: int) -> Key:
    """Return output number `child` of the SplitMix64 generator that starts at `key`.

    The generator is from Steele, Lea and Flood, "Fast splittable pseudorandom number generators".
    """
    z = key + np.uint64(child + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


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
def poisson(key: Key, child: int, mean: float) -> int:
    """Return a Poisson number: the arrivals of a unit-rate process before time `mean`."""
    arrivals = derive(key, child)
    count, time = 0, exponential(arrivals, 0)
    while time < mean:
        count += 1
        time += exponential(arrivals, count)
    return count
