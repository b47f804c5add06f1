"""Link adaptation: picking each stream's MCS when the belief may be wrong.

Both rules start from what a stream's signal and disturbance are expected to be, and how much each
can vary. `error-aware` backs off from their ratio. `expected-rate` takes ln SINR to be logistic,
so an MCS arrives with the chance 1 / (1 + (threshold / median)^sharpness), and picks the highest

    rate · (chance - price).

The price is 0 while data is plenty. Where a UE's streams could carry more than it has, its price
rises until they carry just enough, and so more of it arrives.
"""

import math

from mmwave_gym.compiled.elementary import exp, log
from mmwave_gym.compiled.jit import Floats, Ints, inner
from mmwave_gym.compiled.lanes import (
    LANES,
    Lanes,
    abs2,
    lane,
    load,
    load_complex,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from mmwave_gym.radio.mcs import McsTable, mcs_rate
from mmwave_gym.scheduling.backlog import BLOCK_S
from mmwave_gym.scheduling.block import Block
from mmwave_gym.scheduling.precoding import gather_channel, received
from mmwave_gym.scheduling.risk import (
    DOUBT,
    FAILURES,
    HEARD,
    HEARD_VARIANCE,
    MARGIN,
    N_TERMS,
    OFFSET,
    SHADE,
    TRUST,
    Risk,
)
from mmwave_gym.scheduling.rules import ERROR_AWARE, Rules
from mmwave_gym.scheduling.workspace import Plan, Streams

# Of the error-aware MCS. Both were chosen on validation drops.
BACK_OFF = 0.85  # standard deviations of ln SINR
LEAK_SPREAD = 0.7  # the variance of unknown interference, over its squared mean

_SHARPNESS = math.pi / math.sqrt(3)  # of a logistic law whose standard deviation is 1
_LEAST_CHANCE = 1e-3  # A stream with less, even at the lowest MCS, is not sent.
_HALVINGS, _HIGHEST_PRICE = 7, 10.0  # of the search for a price, which is over -ln(1 - price)


@inner
def adapt_group(
    rules: Rules, block: Block, risk: Risk, group: int, beams: Ints, streams: Streams
) -> None:
    """Write each stream's rate, once the precoder A stands in `streams.matrix`."""
    gather_channel(block, group, beams, streams.link, streams.weight, streams.matrix, -1.0)
    for u in range(len(beams)):
        stray, leak = _unknown_parts(risk.error, u, beams, streams)
        known, noise = received(len(beams), u, streams.matrix, streams.power)
        if rules.adaptation == ERROR_AWARE:
            signal, noise = known + stray + 1e-100, noise + leak
            # The squared coefficients of variation, of the signal and of what disturbs it.
            spread = stray * (2.0 * known + stray) / (signal * signal)
            spread += LEAK_SPREAD * (leak / noise) * (leak / noise)
            rate = mcs_rate(rules.table, signal / noise * exp(-BACK_OFF * sqrt(spread)))
        else:
            chances = risk.chance[group, u]
            _write_chances(rules.table, risk, u, (known, stray, noise, leak), streams, chances)
            rate = best_rate(rules.table, chances, splat(0.0))[0]
        store(streams.rate, u, rate)


@inner
def _unknown_parts(error: Floats, u: int, beams: Ints, streams: Streams) -> tuple[Lanes, Lanes]:
    """Return what the belief's error is expected to add to a stream's signal, and to its noise."""
    n, unknown, stray, leak = len(beams), streams.spare[0], splat(0.0), splat(0.0)
    for i in range(n):
        for place in range(LANES):
            link = int(streams.link[u, place])
            unknown[i, place] = error[link, beams[i]] if link >= 0 else 0.0
    for other in range(n):
        through = splat(0.0)
        for i in range(n):
            through += load(unknown, i) * abs2(load_complex(streams.matrix, i, n + other))
        if other == u:
            stray = through * load(streams.power, other)
        else:
            leak += through * load(streams.power, other)
    return stray, leak


@inner
def _write_chances(
    table: McsTable,
    risk: Risk,
    u: int,
    parts: tuple[Lanes, Lanes, Lanes, Lanes],
    streams: Streams,
    chances: Floats,
) -> None:
    """Write the chance [levels, LANES] that a stream arrives with each MCS."""
    (known, stray, noise, leak), law = parts, risk.law
    for place in range(LANES):
        for term in range(N_TERMS):
            streams.spare[term, 0, place] = risk.terms[max(int(streams.link[u, place]), 0), term]
    trust, doubt = load(streams.spare, TRUST, 0), load(streams.spare, DOUBT, 0)
    trust /= load(streams.spare, SHADE, 0) * load(streams.spare, SHADE, 0)
    known, stray = known * trust, stray * doubt * load(streams.spare, MARGIN, 0)
    signal, leak = known + stray + 1e-100, leak * doubt
    noise = 1.0 + (noise - 1.0) * trust + leak + load(streams.spare, HEARD, 0)
    # The variances of the logarithms, of the signal and of what disturbs it.
    of_signal = law.signal_spread * stray * (2.0 * known + stray) / (signal * signal)
    variance = law.leak_spread * leak * leak + load(streams.spare, HEARD_VARIANCE, 0)
    of_noise = log(1.0 + variance / (noise * noise))
    log_median = log(signal / noise) - law.skew * of_signal + 0.5 * of_noise
    sharpness = _SHARPNESS / sqrt(of_signal + of_noise + 1e-12)
    is_sent = sharpness * (table.log_thresholds[0] - log_median) < -math.log(_LEAST_CHANCE)
    log_median -= load(streams.spare, OFFSET, 0)
    for level in range(len(table.rates)):
        against = exp(minimum(sharpness * (table.log_thresholds[level] - log_median), 600.0))
        store(chances, level, where(is_sent, 1.0 / (1.0 + against), 0.0))


@inner
def best_rate(table: McsTable, chances: Floats, price: Lanes) -> tuple[Lanes, Lanes]:
    """Return the rate of highest rate·(chance - price), or 0 if none gains, and its chance."""
    best, rate, chance = splat(0.0), splat(0.0), splat(1.0)
    for level in range(len(table.rates)):
        worth = table.rates[level] * (load(chances, level) - price)
        better = worth > best
        best, rate = where(better, worth, best), where(better, table.rates[level], rate)
        chance = where(better, load(chances, level), chance)
    return rate, chance


@inner
def settle_rates(table: McsTable, block: Block, risk: Risk, plan: Plan) -> None:
    """Give each UE the highest price at which its streams still carry its backlog.

    This follows `adapt_group` on every group. It also counts the failures to expect on each link.
    """
    level, price, total = risk.by_ue[0], risk.by_ue[1], risk.by_ue[2]
    n_turns = _HALVINGS if len(block.backlog) else 0
    for ue in range(len(level)):
        level[ue] = 0.0
    for link in range(len(risk.terms)):
        risk.terms[link, FAILURES] = 0.0
    for turn in range(n_turns + 1):
        rise = _HIGHEST_PRICE / 2 ** (turn + 1) if turn < n_turns else 0.0
        for ue in range(len(level)):
            price[ue], total[ue] = -math.expm1(-level[ue] - rise), 0.0
        for group in range(len(risk.chance)):
            rbls = range(group * LANES, min((group + 1) * LANES, len(plan.links)))
            for u in range(len(plan.beams)):
                for rbl in rbls:
                    risk.prices[0, rbl % LANES] = price[block.ue_of[max(plan.links[rbl, u], 0)]]
                rate, chance = best_rate(table, risk.chance[group, u], load(risk.prices, 0))
                for rbl in rbls:
                    link, plan.rate[rbl, u] = max(plan.links[rbl, u], 0), lane(rate, rbl % LANES)
                    total[block.ue_of[link]] += plan.rate[rbl, u]
                    risk.terms[link, FAILURES] += (1 - lane(chance, rbl % LANES)) * (
                        turn == n_turns
                    )
        for ue in range(len(block.backlog)):
            level[ue] += rise * (total[ue] * BLOCK_S >= block.backlog[ue])
