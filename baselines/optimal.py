"""The exact optimum of one mega block, under the true MCS table.

Every link set has a value from below in each RBL (greedy MCS-aware power) and one from above (the
root of its search tree). Beam sets are taken by their value from above, until none is left that
could win. Within one, a link set is searched only where it could beat the best known in that RBL.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from baselines.branch_and_bound import Tree, plant, read_power, search_levels, tree_for, upper_bound
from baselines.link_sets import (
    LinkSets,
    beam_set_totals,
    best_per_rbl,
    check_link_sets,
    members,
    precode_set,
)
from baselines.offline import ExhaustiveSearch, Table, place_on_beams
from mmwave_gym.compiled.jit import Floats, Ints, kernel, zeros
from mmwave_gym.compiled.lanes import LANES, any_lane, lane, lane_sum, load, maximum, splat
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed
from mmwave_gym.scheduling.mcs_power import MARGIN
from mmwave_gym.scheduling.rules import Rules
from mmwave_gym.scheduling.workspace import Streams


class Problem(NamedTuple):
    """What the searches of one mega block share."""

    rules: Rules
    block: Block
    sets: LinkSets
    budget: float
    streams: Streams
    tree: Tree


class Optimal(ExhaustiveSearch):
    """The allocation with the largest Σ λ/R that any scheduler can reach in a mega block."""

    own_layers: ClassVar = {"power": "mcs"}

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop with too many link sets. Interference makes large ones slow to search."""
        growth = 1 if self._rules.zero_forcing else 4
        check_link_sets(beam_of, n_beams, self.config, n_rbls, growth)

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        budget = 1 / MARGIN
        table = self._tabulate(block)
        beam_set, _ = self._solve(table, budget)
        chosen = best_per_rbl(table.values, members(table.sets, beam_set), len(block.channel))
        power = np.zeros(table.sets.links[chosen].shape)
        _find_powers(self._problem(table, budget), chosen, table.values, power)
        return place_on_beams(table, beam_set, chosen, power)

    def best_value(self, block: MegaBlock, budget: float) -> float:
        """Return the largest Σ λ/R within a power budget of 1 or more."""
        return self._solve(self._tabulate(block), budget)[1]

    def _problem(self, table: Table, budget: float) -> Problem:
        tree = tree_for(table.sets.links.shape[1])
        return Problem(self._rules, packed(table.block), table.sets, budget, table.streams, tree)

    def _solve(self, table: Table, budget: float) -> tuple[int, float]:
        """Return the best beam set and its value. `table.values` rises to what is found."""
        problem, upper = self._problem(table, budget), zeros(*table.values.shape)
        _bound_all(problem, upper)
        best, best_value = 0, -1.0
        while (hopes := beam_set_totals(table.sets, upper)).max() > best_value * (1 + 1e-12):
            beam_set = int(hopes.argmax())
            lead, numbers = hopes[beam_set] - best_value, members(table.sets, beam_set)
            value = _settle(problem, numbers, lead, table.values, upper)
            if value > best_value:
                best, best_value = beam_set, value
        return best, best_value


# With ZF a link without power changes the others' gains. With no precoder it changes nothing, and
# the smaller set covers that case. So links may idle just when rules.zero_forcing is set.


@kernel
def _bound_all(problem: Problem, upper: Floats) -> None:
    rules, block, sets, budget, streams, tree = problem
    for group in range(len(upper)):
        for number in range(len(sets.links)):
            size = precode_set(rules.zero_forcing, block, sets, number, group, streams)
            for place in range(LANES):
                plant(rules.zero_forcing, size, streams, place, budget, tree)
                bound = upper_bound(rules.table, size, rules.zero_forcing, tree, 0)
                upper[group, number, place] = bound


@kernel
def _settle(problem: Problem, numbers: Ints, lead: float, lower: Floats, upper: Floats) -> float:
    """Return the exact value of the beam set with these link sets, and tighten both tables.

    Returns -1 as soon as its value from above has lost its `lead` over the best beam set so far.
    """
    rules, block, sets, budget, streams, tree = problem
    total = 0.0
    for group in range(len(upper)):
        if lead <= 0:
            return -1.0
        best, hope = splat(0.0), splat(0.0)
        for number in numbers:
            hope = maximum(load(upper, group, number), hope)
            best = maximum(load(lower, group, number), best)
        for number in numbers:
            if not any_lane(load(upper, group, number) > best):
                continue
            size = precode_set(rules.zero_forcing, block, sets, number, group, streams)
            for place in range(LANES):
                to_beat = lane(best, place)
                if upper[group, number, place] > to_beat:
                    plant(rules.zero_forcing, size, streams, place, budget, tree)
                    found = search_levels(
                        rules.table, size, rules.zero_forcing, to_beat, tree, math.inf
                    )
                    upper[group, number, place] = found
                    if found > to_beat:
                        lower[group, number, place] = found
            best = maximum(load(lower, group, number), best)
        total += lane_sum(best)
        lead -= lane_sum(hope - best)
    return total


@kernel
def _find_powers(problem: Problem, chosen: Ints, values: Floats, power: Floats) -> None:
    """Find again the levels that gave each RBL's chosen set its value."""
    rules, block, sets, budget, streams, tree = problem
    for rbl, number in enumerate(chosen):
        group, place = divmod(rbl, LANES)
        size = precode_set(rules.zero_forcing, block, sets, number, group, streams)
        plant(rules.zero_forcing, size, streams, place, budget, tree)
        nearly = values[group, number, place] * (1 - 1e-9)
        if search_levels(rules.table, size, True, nearly, tree, math.inf) > nearly:
            read_power(size, tree, power[rbl])
