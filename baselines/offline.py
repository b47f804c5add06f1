"""The paper's offline optimum: fix each link set's powers, then pick the best sets under ConB."""

from typing import ClassVar, NamedTuple

import numpy as np

from baselines.linear_program import LpSolution, check_lp_size, solve_lp
from baselines.link_sets import (
    LinkSets,
    beam_set_totals,
    best_per_rbl,
    check_link_sets,
    link_sets,
    members,
    precode_set,
)
from baselines.scheduler import Baseline, refuse_sites, refuse_traffic
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, kernel, zeros
from mmwave_gym.compiled.lanes import LANES, load, splat, store
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import curve_rate
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed
from mmwave_gym.scheduling.power import allocate_power
from mmwave_gym.scheduling.rates import compute_rates
from mmwave_gym.scheduling.rules import UNWEIGHTED, Rules
from mmwave_gym.scheduling.workspace import Streams, workspace


@kernel
def value_sets(
    rules: Rules,
    on_curve: bool,
    block: Block,
    sets: LinkSets,
    numbers: Ints,
    streams: Streams,
    values: Floats,
    power: Floats,
    rate: Floats,
) -> None:
    """Write Σ weight·rate of the link sets numbers[group] into values [RBL groups, sets, LANES].

    `power` and `rate` [RBLs, L] are empty, or else ask for the streams of set numbers[group, lane]
    in that RBL. With `on_curve`, rates are the smooth curve's, as if there were no interference.
    """
    for group in range(len(numbers)):
        for place, number in enumerate(numbers[group]):
            size = precode_set(rules.zero_forcing, block, sets, number, group, streams)
            allocate_power(rules, size, streams)
            value = compute_rates(rules, size, streams)
            if on_curve:
                value = splat(0.0)
                for u in range(size):
                    sinr = load(streams.gain, u) * load(streams.power, u)
                    store(streams.rate, u, curve_rate(rules.curve, sinr))
                    value += load(streams.rate, u) * load(streams.weight, u)
            store(values, group, number, value)
            rbl = group * LANES + place
            if rbl < len(power):
                for u in range(size):
                    power[rbl, u], rate[rbl, u] = streams.power[u, place], streams.rate[u, place]


class Table(NamedTuple):
    """The value of every link set in every RBL of a mega block."""

    block: MegaBlock
    sets: LinkSets
    streams: Streams
    values: Floats  # [RBL groups, link sets, LANES]


class ExhaustiveSearch(Baseline):
    """A baseline that values every link set."""

    has_size_limit = True
    _on_curve = False

    def check_cell(self, config: Config) -> None:
        """Refuse traffic, and several sites."""
        refuse_sites(config, "an offline optimum")
        refuse_traffic(config, "an offline optimum", "it values each RBL apart from the others")

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop with too many link sets."""
        check_link_sets(beam_of, n_beams, self.config, n_rbls)

    def _tabulate(self, block: MegaBlock) -> Table:
        block = self.weighed(block)
        view = packed(block)
        if len(view.backlog):
            raise InputError("backlog_mbit must be infinite for an offline optimum. Use greedy.")
        self.admit(block)
        sets = link_sets(view, self.config.n_rf_chains)
        streams = workspace(block, self.config.n_rf_chains).streams
        table = Table(block, sets, streams, zeros(len(view.channel), len(sets.links), LANES))
        everything = np.tile(np.arange(len(sets.links)), (len(view.channel), 1))
        self._value(table, everything, n_rbls=0)
        return table

    def _replay(self, table: Table, chosen: Ints) -> Floats:
        """Return the powers and rates [2, RBLs, L] of the link set chosen for each RBL."""
        return self._value(table, np.resize(chosen, (len(table.values), LANES)), len(chosen))

    def _value(self, table: Table, numbers: Ints, n_rbls: int) -> Floats:
        block, sets, streams, values = table
        power, rate = streams_out = np.zeros((2, n_rbls, sets.links.shape[1]))
        problem = (self._rules, self._on_curve, packed(block), sets)
        value_sets(*problem, numbers, streams, values, power, rate)
        return streams_out


class PaperOptimum(ExhaustiveSearch):
    """The paper's problem, solved by a subset search or as the LP."""

    has_lp = True
    lp_solution: LpSolution | None = None
    """With `solver="lp"`, the α and ξ of the last mega block."""

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop with too many link sets, or too large an LP."""
        super().check_size(beam_of, n_beams, n_rbls)
        if self.use_lp:
            check_lp_size(beam_of, n_beams, self.config.n_rf_chains, n_rbls)

    def _choose(self, table: Table) -> tuple[int, Ints]:
        """Return the best beam set, and its link set for each RBL."""
        block, sets, _, values = table
        if self.use_lp:
            self.lp_solution = solve_lp(sets, values, len(block.channel))
            return self.lp_solution.vertex()
        beam_set = int(beam_set_totals(sets, values).argmax())
        return beam_set, best_per_rbl(values, members(sets, beam_set), len(block.channel))


class Offline(PaperOptimum):
    """The paper's optimum with optimised power."""

    own_layers: ClassVar = {"power": "convex"}

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        table = self._tabulate(block)
        beam_set, chosen = self._choose(table)
        return place_on_beams(table, beam_set, chosen, self._replay(table, chosen)[0])


class OfflineEqual(Offline):
    """The paper's optimum with equal power."""

    own_layers: ClassVar = {"power": "equal"}


class OfflineWaterFilling(Offline):
    """The paper's optimum with water-filling."""

    own_layers: ClassVar = {"power": "water-filling"}


class OfflineUnweighted(Offline):
    """The paper's optimum with textbook water-filling, which maximises the plain sum rate."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._rules = self._rules._replace(power=UNWEIGHTED)


def place_on_beams(table: Table, beam_set: int, chosen: Ints, power: Floats) -> Allocation:
    """Spread each RBL's link set, and its power [RBLs, L], over the columns of a beam set."""
    beams, links = table.sets.beams[table.sets.first_full + beam_set], table.sets.links[chosen]
    served = links >= 0
    places = np.nonzero(served)[0], np.searchsorted(beams, table.block.beam_of[links[served]])
    allocation = Allocation(beams.copy(), np.full_like(links, -1), np.zeros_like(power))
    allocation.links[places], allocation.power[places] = links[served], power[served]
    return allocation
