"""Weighted water-filling."""

import math

from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.compiled.lanes import Lanes, any_lane, load, maximum, minimum, splat, store, where


@inner
def water_fill(n: int, weight: Floats, gain: Floats, budget: Lanes, power: Floats) -> None:
    """Write p = max(0, ν·weight - 1/gain), with the level ν at which Σp is the budget.

    This maximises Σ weight·ln(1 + gain·p). Arrays are [n or more, LANES], and `power` may be the
    same array as `gain`. The level starts above every link. Each round computes it for the links
    still under water, which can only lower it, so it settles in at most n rounds.
    """
    for u in range(n):
        store(power, u, 1.0 / load(gain, u))
    level = splat(math.inf)
    while True:
        floors, weights = budget, splat(0.0)
        for u in range(n):
            wet = level * load(weight, u) > load(power, u)
            floors = floors + where(wet, load(power, u), 0.0)
            weights = weights + where(wet, load(weight, u), 0.0)
        if not any_lane(floors / weights < level):
            break
        level = minimum(floors / weights, level)
    for u in range(n):
        store(power, u, maximum(level * load(weight, u) - load(power, u), 0.0))
    # The subtraction loses digits on very weak links, and the budget must hold regardless.
    scale_to_budget(n, budget, power)


@inner
def scale_to_budget(n: int, budget: Lanes, power: Floats) -> None:
    """Scale the powers so that they sum to the budget, unless all are zero."""
    total = splat(0.0)
    for u in range(n):
        total += load(power, u)
    factor = where(total > 0.0, budget / total, 0.0)
    for u in range(n):
        store(power, u, load(power, u) * factor)
