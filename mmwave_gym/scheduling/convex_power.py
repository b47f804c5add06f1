"""Power that maximises the weighted sum of a smooth rate curve."""

from mmwave_gym.compiled.jit import inner
from mmwave_gym.compiled.lanes import Lanes, any_lane, load, maximum, splat, store, where
from mmwave_gym.radio.mcs import Curve, curve_rate
from mmwave_gym.scheduling.water_filling import scale_to_budget, water_fill
from mmwave_gym.scheduling.workspace import Streams

# The local search tries these factors on one stream's power at a time, coarse to fine.
_FACTORS = (8.0, 3.0, 1.7, 1.3, 1.12, 1.05)
_MAX_SWEEPS = 8


@inner
def capped_water_fill(curve: Curve, n: int, streams: Streams) -> None:
    """Solve the problem without interference: water-filling, up to where the curve flattens.

    A stream that passes its cap is pinned there, and the others share the rest. That only raises
    their level, so a pinned stream never comes loose.
    """
    free_gain, pinned = streams.spare[0], streams.spare[1]
    for u in range(n):
        store(free_gain, u, load(streams.gain, u) * (1 / curve.b))
        store(pinned, u, splat(0.0))
    budget, settled = splat(1.0), False
    while not settled:
        water_fill(n, streams.weight, free_gain, budget, streams.power)
        settled = True
        for u in range(n):
            cap = curve.cap / load(streams.gain, u)
            over = load(streams.power, u) > cap
            if any_lane(over):
                store(pinned, u, where(over, cap, load(pinned, u)))
                store(free_gain, u, where(over, 0.0, load(free_gain, u)))
                budget, settled = budget - where(over, cap, 0.0), False
    for u in range(n):
        store(streams.power, u, load(streams.power, u) + load(pinned, u))
    # Where all are pinned, the spare power may still lift them over the top threshold.
    scale_to_budget(n, splat(1.0), streams.power)


@inner
def search_with_interference(curve: Curve, n: int, streams: Streams) -> None:
    """Climb from `streams.power` towards a local optimum with interference.

    Scaling all powers up raises every SINR, so an optimum spends the whole budget. The search
    therefore moves powers freely, and reads them as shares of their sum. It can stall short of the
    optimum where a link sits on the curve's kink.
    """
    received, total = streams.spare[0], splat(0.0)
    for u in range(n):
        interference = splat(0.0)
        for other in range(n):
            interference += load(streams.cross, u, other) * load(streams.power, other)
        store(received, u, interference)
        total += load(streams.power, u)
    best = _value_after_move(curve, n, streams, total, 0, splat(0.0))
    for factor in _FACTORS:
        for _ in range(_MAX_SWEEPS):
            moved = False
            for move in range(2 * n):
                u, ratio = move // 2, factor if move % 2 else 1 / factor
                # The offset lets a stream reach zero power, and leave it again.
                offset = curve.b * (total + load(received, u)) / load(streams.gain, u)
                power = load(streams.power, u)
                step = maximum((power + offset) * (ratio - 1), -1.0 * power)
                value = _value_after_move(curve, n, streams, total, u, step)
                better = (value > best * (1 + 1e-9)) & (total + step > 1e-6 * total)
                if any_lane(better):
                    step, best, moved = where(better, step, 0.0), where(better, value, best), True
                    total += step
                    store(streams.power, u, power + step)
                    for v in range(n):
                        store(received, v, load(received, v) + load(streams.cross, v, u) * step)
            if not moved:
                break
    scale_to_budget(n, splat(1.0), streams.power)


@inner
def _value_after_move(
    curve: Curve, n: int, streams: Streams, total: Lanes, moved: int, step: Lanes
) -> Lanes:
    value = splat(0.0)
    for u in range(n):
        power = load(streams.power, u) + step if u == moved else load(streams.power, u)
        noise = total + load(streams.spare, 0, u) + (1.0 + load(streams.cross, u, moved)) * step
        sinr = maximum(load(streams.gain, u) * power / noise, 0.0)
        value += load(streams.weight, u) * curve_rate(curve, sinr)
    return value
