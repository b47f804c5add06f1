"""The best MCS for each link of one set in one RBL, exactly.

The search fixes the links' levels in turn, and keeps y, c and S of `scheduling.mcs_power` for the
links still open. An open link then needs c·y·d / (1 - d·S) more power for d = threshold / gain,
and several together need at least the sum of that, since they only add to each other's
interference. So for any price μ ≥ 0 on power, the open links are worth at most

    μ·(power left) + Σ over them of the largest (weight·rate - μ·power needed).

The eight lanes try eight prices at once. With ZF, S is zero and this is a knapsack.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.compiled.lanes import lane_max, load, maximum, splat
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.scheduling.workspace import Streams


class Tree(NamedTuple):
    """The search's state at each depth. At depth k, the links from k on are open."""

    stream: Ints  # [L]: the order of the search, which all the other arrays follow
    harm: Floats  # [L]: what decides that order
    gain: Floats  # [L]
    weight: Floats  # [L]
    noise: Floats  # [depths, L]: y
    cost: Floats  # [depths, L]: c
    echo: Floats  # [depths, L, L]: S
    left: Floats  # [depths]: power
    value: Floats  # [depths]: of the fixed links
    level: Ints  # [depths]: the MCS being tried, from 1; 0 is none
    best_power: Floats  # [L]
    prices: Floats  # [LANES]: μ·(power left), as shares of the most that the links could be worth


def tree_for(size: int) -> Tree:
    """Return room for sets of up to `size` links. This thread's next call may reuse it."""
    return _tree(threading.get_ident(), size)


@lru_cache(maxsize=16)
def _tree(_thread: int, size: int) -> Tree:
    return Tree(
        stream=zeros(size, dtype=np.int64),
        harm=zeros(size),
        gain=zeros(size),
        weight=zeros(size),
        noise=zeros(size + 1, size),
        cost=zeros(size + 1, size),
        echo=zeros(size + 1, size, size),
        left=zeros(size + 1),
        value=zeros(size + 1),
        level=zeros(size + 1, dtype=np.int64),
        best_power=zeros(size),
        prices=np.array([0, 0.05, 0.12, 0.2, 0.28, 0.38, 0.52, 0.72]),
    )


@inner
def plant(
    zero_forcing: bool, n: int, streams: Streams, lane: int, budget: float, tree: Tree
) -> None:
    """Start a search on one RBL of the precoded streams."""
    tree.left[0], tree.value[0] = budget, 0.0
    # Links that harm the others most go first: the bound cannot see harm among the open ones.
    for u in range(n):
        harm = 0.0
        if not zero_forcing:
            for v in range(n):
                harm += streams.cross[v, u, lane] / max(streams.gain[v, lane], 1e-300)
                harm += streams.cross[u, v, lane] / max(streams.gain[u, lane], 1e-300)
        place = u
        while place > 0 and tree.harm[place - 1] < harm:
            tree.harm[place], tree.stream[place] = tree.harm[place - 1], tree.stream[place - 1]
            place -= 1
        tree.harm[place], tree.stream[place] = harm, u
    for u, own in enumerate(tree.stream[:n]):
        tree.gain[u], tree.weight[u] = streams.gain[own, lane], streams.weight[own, lane]
        tree.noise[0, u] = tree.cost[0, u] = 1.0
        for v, other in enumerate(tree.stream[:n]):
            tree.echo[0, u, v] = 0.0 if zero_forcing else streams.cross[own, other, lane]


@inner
def highest_level(table: McsTable, tree: Tree, depth: int, u: int) -> int:
    """Return the highest MCS that open link u could reach with all the power left."""
    left = tree.left[depth]
    need = tree.cost[depth, u] * tree.noise[depth, u] + left * tree.echo[depth, u, u]
    sinr, level = tree.gain[u] * left / need, 0
    for threshold in table.thresholds:
        level += threshold <= sinr
    return level


@inner
def upper_bound(table: McsTable, n: int, may_idle: bool, tree: Tree, depth: int) -> float:
    """Return a value that no choice of levels for the open links can pass."""
    most = 0.0
    for u in range(depth, n):
        tree.level[u] = highest_level(table, tree, depth, u)
        if tree.level[u]:
            most += tree.weight[u] * table.rates[tree.level[u] - 1]
        elif not may_idle:
            return -math.inf
    if most > 0:
        total = load(tree.prices) * most
        price = total * (1 / tree.left[depth])
        for u in range(depth, n):
            best = splat(0.0 if may_idle else -math.inf)
            unit = tree.cost[depth, u] * tree.noise[depth, u]
            for level in range(tree.level[u]):
                threshold = table.thresholds[level]
                power = unit * threshold / (tree.gain[u] - threshold * tree.echo[depth, u, u])
                best = maximum(tree.weight[u] * table.rates[level] - price * power, best)
            total += best
        most = -lane_max(-1.0 * total)
    return float(tree.value[depth]) + most


@inner
def fix_level(table: McsTable, n: int, tree: Tree, depth: int) -> None:
    """Give link number `depth` its level, and write the state of the next depth."""
    level, k, gained = tree.level[depth], 0.0, 0.0
    if level:
        threshold, gained = table.thresholds[level - 1], tree.weight[depth] * table.rates[level - 1]
        k = threshold / (tree.gain[depth] - threshold * tree.echo[depth, depth, depth])
    noise, cost = tree.noise[depth, depth], tree.cost[depth, depth]
    tree.left[depth + 1] = max(tree.left[depth] - cost * k * noise, 0.0)
    tree.value[depth + 1] = tree.value[depth] + gained
    # The rows of fixed links are kept too: their y gives their powers in the end.
    for u in range(n):
        column = k * tree.echo[depth, u, depth]
        tree.noise[depth + 1, u] = tree.noise[depth, u] + column * noise
        tree.cost[depth + 1, u] = tree.cost[depth, u] + k * cost * tree.echo[depth, depth, u]
        for v in range(depth + 1, n):
            tree.echo[depth + 1, u, v] = (
                tree.echo[depth, u, v] + column * tree.echo[depth, depth, v]
            )


@inner
def search_levels(
    table: McsTable, n: int, may_idle: bool, to_beat: float, tree: Tree, max_steps: float
) -> float:
    """Return the set's best Σ weight·rate, or `to_beat` if it has none better.

    A better one's least powers are left in `tree.best_power`. Without `may_idle`, every link must
    get an MCS. Only with `max_steps` infinite is the answer sure to be the best.
    """
    depth, arriving = 0, True
    while depth >= 0 and max_steps > 0:
        max_steps -= 1
        if not arriving:
            tree.level[depth] -= 1
        elif upper_bound(table, n, may_idle, tree, depth) <= to_beat:
            tree.level[depth] = -1
        elif depth == n:
            to_beat, tree.level[depth] = tree.value[n], -1
            for u in range(n):
                demand = (
                    table.thresholds[tree.level[u] - 1] / tree.gain[u] if tree.level[u] else 0.0
                )
                tree.best_power[u] = demand * tree.noise[n, u]
        # A link starts from the highest level, which upper_bound left in its place.
        arriving = tree.level[depth] >= (0 if may_idle else 1)
        if arriving:
            fix_level(table, n, tree, depth)
        depth += 1 if arriving else -1
    return to_beat


@inner
def read_power(n: int, tree: Tree, power: Floats) -> None:
    """Write the best powers found, scaled up to a sum of 1, which lifts them off the thresholds."""
    total = 0.0
    for u in range(n):
        total += tree.best_power[u]
    for u in range(n):
        power[tree.stream[u]] = tree.best_power[u] / total
