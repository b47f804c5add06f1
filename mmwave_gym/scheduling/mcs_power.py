"""MCS-aware power: give each stream just what an MCS needs, since the rest would be wasted.

Give stream u a target SINR t, and write d = t / gain. The least powers that meet all targets solve
p = d·y and y = 1 + G·p, where y is noise plus interference and G holds the cross gains (zero
with ZF). With A = (I - diag(d)·G)⁻¹, keep

    S = G·A     echo: the interference at each link for each unit of power added to a stream,
                once all the streams have risen to hold their targets;
    c = 1ᵀ·A    cost: the total power that this unit takes.

Raising one d by δ is a rank-one change. With k = δ / (1 - δ·S[u, u]), it costs c[u]·k·y[u], and
no finite power is enough once the denominator reaches zero.
"""

import math

from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.compiled.lanes import Lanes, any_lane, load, look_up, minimum, splat, store, where
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.scheduling.water_filling import scale_to_budget
from mmwave_gym.scheduling.workspace import Streams

MARGIN = 1 + 1e-9
"""Targets lie this factor above the thresholds, so that rounding never loses a level."""

_BISECTION = (4.0, 2.0, 1.41, 1.19, 1.0)  # the factors by which the next price differs

# Rows of streams.spare. _RISE and _PRIZE are the δ and the weighted rate of a stream's next step.
_LEVEL, _RISE, _PRIZE, _DEMAND, _NOISE, _COST, _COLUMN, _ROW, _ECHO = range(9)


@inner
def raise_levels(table: McsTable, zero_forcing: bool, n: int, streams: Streams) -> None:
    """Raise one stream by one MCS at a time, the most value per power first, while any fits."""
    work, top, left = streams.spare, len(table.rates) - 1, splat(1.0)
    start = _price_that_fits(table, n, streams) if zero_forcing else splat(math.inf)
    for u in range(n):
        gain, weight = load(streams.gain, u), load(streams.weight, u)
        level, sinr, rate, least = splat(0.0), splat(0.0), splat(0.0), start / (weight * gain)
        for step in range(len(table.rates) if zero_forcing else 0):
            taken = least < table.slopes[step]
            level = where(taken, level + 1.0, level)
            sinr, rate = (
                where(taken, table.thresholds[step], sinr),
                where(taken, table.rates[step], rate),
            )
        level, demand = minimum(level, top), where(sinr > 0.0, MARGIN * sinr / gain, 0.0)
        left -= demand
        store(work, _LEVEL, u, level)
        store(work, _RISE, u, MARGIN * (look_up(table.thresholds, level) - sinr) / gain)
        store(work, _PRIZE, u, (look_up(table.rates, level) - rate) * weight)
        store(work, _DEMAND, u, demand)
        store(work, _NOISE, u, splat(1.0))
        store(work, _COST, u, splat(1.0))
        for v in range(n):
            store(work, _ECHO + u, v, splat(0.0) if zero_forcing else load(streams.cross, u, v))
    while True:
        # The best step, compared as prize / price without dividing.
        chosen, prize, price = splat(-1.0), splat(0.0), splat(1.0)
        level, slack = splat(0.0), splat(1.0)
        for u in range(n):
            own_slack = 1.0 - load(work, _RISE, u) * load(work, _ECHO + u, u)
            own_price = load(work, _RISE, u) * load(work, _COST, u) * load(work, _NOISE, u)
            own_prize = load(work, _PRIZE, u) * own_slack
            better = (own_price < left * own_slack) & (own_prize * price > prize * own_price)
            chosen, level = where(better, u, chosen), where(better, load(work, _LEVEL, u), level)
            prize, price = where(better, own_prize, prize), where(better, own_price, price)
            slack = where(better, own_slack, slack)
        if not any_lane(chosen >= 0.0):
            break
        left -= where(chosen >= 0.0, price / slack, 0.0)
        if not zero_forcing:
            _spread_interference(n, chosen, slack, work)
        following = minimum(level + 1.0, top)
        gap = MARGIN * (look_up(table.thresholds, following) - look_up(table.thresholds, level))
        more_rate = look_up(table.rates, following) - look_up(table.rates, level)
        for u in range(n):
            here, rise = chosen == u, load(work, _RISE, u)
            store(work, _DEMAND, u, load(work, _DEMAND, u) + where(here, rise, 0.0))
            store(work, _LEVEL, u, where(here, following, load(work, _LEVEL, u)))
            store(work, _RISE, u, where(here, gap / load(streams.gain, u), rise))
            own_prize = more_rate * load(streams.weight, u)
            store(work, _PRIZE, u, where(here, own_prize, load(work, _PRIZE, u)))
    for u in range(n):
        store(streams.power, u, load(work, _DEMAND, u) * load(work, _NOISE, u))
    # What is left over is shared out too, which can only raise each SINR.
    scale_to_budget(n, splat(1.0), streams.power)


@inner
def _price_that_fits(table: McsTable, n: int, streams: Streams) -> Lanes:
    """Return a low price of power at which all the steps that are worth more fit the budget.

    With no interference, the search would take just those steps first, so it can start after them.
    """
    middle, weights = len(table.rates) // 2, splat(0.0)
    for u in range(n):
        weights += load(streams.weight, u)
    price, best = weights * (table.slopes[middle] * table.thresholds[middle] / 4), splat(math.inf)
    for factor in _BISECTION:
        needed = splat(0.0)
        for u in range(n):
            gain, sinr = load(streams.gain, u), splat(0.0)
            least = price / (load(streams.weight, u) * gain)
            for step in range(len(table.rates)):
                sinr = where(least < table.slopes[step], table.thresholds[step], sinr)
            needed += where(sinr > 0.0, sinr / gain, 0.0)
        fits = needed < 1 - 1e-6
        best, price = where(fits, price, best), price * where(fits, 1 / factor, factor)
    return best


@inner
def _spread_interference(n: int, chosen: Lanes, slack: Lanes, work: Floats) -> None:
    """Apply the rank-one change of the chosen stream's step to y, c and S."""
    k, noise, cost = splat(0.0), splat(0.0), splat(0.0)
    for u in range(n):
        k = where(chosen == u, load(work, _RISE, u), k)
        noise = where(chosen == u, load(work, _NOISE, u), noise)
        cost = where(chosen == u, load(work, _COST, u), cost)
        column, row = splat(0.0), splat(0.0)
        for v in range(n):
            column = where(chosen == v, load(work, _ECHO + u, v), column)
            row = where(chosen == v, load(work, _ECHO + v, u), row)
        store(work, _COLUMN, u, column)
        store(work, _ROW, u, row)
    k = k / slack
    for u in range(n):
        column = k * load(work, _COLUMN, u)
        store(work, _NOISE, u, load(work, _NOISE, u) + column * noise)
        store(work, _COST, u, load(work, _COST, u) + k * cost * load(work, _ROW, u))
        for v in range(n):
            store(work, _ECHO + u, v, load(work, _ECHO + u, v) + column * load(work, _ROW, v))
