"""From powers to rates, and between a group's streams and the plan."""

from mmwave_gym.compiled.jit import inner
from mmwave_gym.compiled.lanes import LANES, Lanes, load, splat, store
from mmwave_gym.radio.mcs import mcs_rate
from mmwave_gym.scheduling.rules import Rules
from mmwave_gym.scheduling.workspace import Plan, Streams


@inner
def compute_rates(rules: Rules, n: int, streams: Streams) -> Lanes:
    """Write each stream's rate at its SINR, and return the weighted sum."""
    value = splat(0.0)
    for u in range(n):
        sinr = load(streams.gain, u) * load(streams.power, u)
        if not rules.zero_forcing:
            noise = splat(1.0)
            for other in range(n):
                noise += load(streams.cross, u, other) * load(streams.power, other)
            sinr = sinr / noise
        rate = mcs_rate(rules.table, sinr)
        store(streams.rate, u, rate)
        value += rate * load(streams.weight, u)
    return value


@inner
def record_group(streams: Streams, first: int, n: int, plan: Plan) -> None:
    """Copy links, powers and rates into the plan, from RBL `first` to the end of its group."""
    for rbl in range(first, min((first // LANES + 1) * LANES, len(plan.links))):
        for u in range(n):
            plan.links[rbl, u] = int(streams.link[u, rbl % LANES])
            plan.power[rbl, u] = streams.power[u, rbl % LANES]
            plan.rate[rbl, u] = streams.rate[u, rbl % LANES]
            plan.failed[rbl, u] = False


@inner
def recall_group(plan: Plan, group: int, streams: Streams) -> None:
    """Copy a group's links and powers out of the plan."""
    for lane in range(LANES):
        rbl = group * LANES + lane
        for u in range(len(plan.beams)):
            streams.link[u, lane] = plan.links[rbl, u] if rbl < len(plan.links) else -1
            streams.power[u, lane] = plan.power[rbl, u] if rbl < len(plan.links) else 0.0


@inner
def copy_plan(plan: Plan, kept: Plan) -> None:
    """Copy a plan into one that has room for at least as many streams."""
    for u in range(len(plan.beams)):
        kept.beams[u] = plan.beams[u]
        for rbl in range(len(plan.links)):
            kept.links[rbl, u], kept.power[rbl, u] = plan.links[rbl, u], plan.power[rbl, u]
            kept.rate[rbl, u], kept.failed[rbl, u] = plan.rate[rbl, u], plan.failed[rbl, u]
