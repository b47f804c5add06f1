"""Schedulers for several sites: two with a centre, one without, and a reference.

All estimate the network's weighted rate from the long-term gains: a link is taken to hear, from
each other site, the mean gain of that site's chosen beams.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from baselines.beam_choosers import Heuristic, rank_beams, serve_best_set
from baselines.network_search import Beams, NetworkSearch
from baselines.scheduler import Baseline
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import Allocation, MegaBlock, packed, with_channel, with_priority
from mmwave_gym.scheduling.transmission import transmit
from mmwave_gym.scheduling.workspace import workspace

# Chosen on validation drops of dense.
_ROUNDS = 3  # in which each site may swap one beam
_WARINESS = 1.5  # the factor on the expected interference, by which the belief is weakened
_HEAD_START = 10.0  # mega blocks of a fair share that `common-plan` credits each UE with at first


class _OfSites(Baseline):
    """What the rules for several sites share."""

    _search: NetworkSearch | None = None

    def check_cell(self, config: Config) -> None:
        """Refuse a lone cell."""
        if config.n_sites == 1:
            raise InputError(
                "n_sites must be above 1 for a rule about other sites, not 1. Try the task dense."
            )

    def _search_of(self, block: MegaBlock) -> NetworkSearch:
        if len(block.network_gain) != self.config.n_sites:
            raise InputError(
                f"The block must be of a network with n_sites={self.config.n_sites}, as "
                "env.mega_blocks() gives it."
            )
        if self._search is None or not self._search.follows(block):
            self._search = NetworkSearch(block, self.config)
        return self._search

    def _serve(self, block: MegaBlock, on: Beams) -> Allocation:
        """Run the inner layers on one site's beams."""
        view, work = packed(block), workspace(block, self.config.n_rf_chains)
        rank_beams(self._rules.table, view, work.ranking, work.plan.beams)
        serve_best_set(self._rules, view, np.flatnonzero(on)[None], work)
        return work.plan.allocation()

    def _serve_warily(self, block: MegaBlock, on: Beams, heard: Floats) -> Allocation:
        """The same, as if each link's noise held the interference `heard` [links]."""
        block = with_channel(block, block.channel / np.sqrt(1 + _WARINESS * heard[:, None]))
        plan = self._serve(block, on)
        return Allocation(
            plan.beams, plan.links, plan.power, mcs=transmit(block, plan, self.config).mcs
        )


class CoordinatedBeams(_OfSites):
    """A centre chooses every site's beams, and the inner layers do the rest."""

    beams_only = True

    def schedule_sites(self, blocks: Sequence[MegaBlock]) -> list[Allocation]:
        """Return each site's allocation of one mega block."""
        blocks = [self.weighed(block) for block in blocks]
        return [self._serve(*each) for each in zip(blocks, self._choose(blocks), strict=True)]

    def _choose(self, blocks: Sequence[MegaBlock]) -> Beams:
        search = self._search_of(blocks[0])
        weight = np.array([block.weight[block.ue_of] for block in blocks])
        own = [block.report[:, np.arange(len(block.beam_of)), block.beam_of] for block in blocks]
        snr = np.expm1(np.log1p(np.abs(own) ** 2).mean(axis=1))
        start = search.best_alone(weight * search.rates(snr, np.zeros(())))
        return search.improve(start, weight, snr, _ROUNDS)


class Wary(_OfSites):
    """The inner layers and weights that suit a belief which allows for the other sites."""

    beams_only = False
    own_layers: ClassVar = {"user_selection": "coefficient", "power": "mcs"}

    @property
    def method(self) -> dict[str, Any]:
        """Its inner layers, and with full buffers its priority."""
        return self.own_layers | ({} if self.config.has_traffic else {"priority": "forecast"})

    def weighed(self, block: MegaBlock) -> MegaBlock:
        """Return the block with the weights to follow."""
        return with_priority(block, self._rules, insist=not self.config.has_traffic)


class Coordinated(Wary, CoordinatedBeams):
    """`coordinated-beams`, after which each site allows for the beams that the others will use."""

    def schedule_sites(self, blocks: Sequence[MegaBlock]) -> list[Allocation]:
        """Return each site's allocation of one mega block."""
        blocks = [self.weighed(block) for block in blocks]
        heard = self._search_of(blocks[0]).interference(on := self._choose(blocks))
        return [self._serve_warily(*each) for each in zip(blocks, on, heard, strict=True)]


class CommonPlan(Wary):
    """`coordinated` with no centre: every site works out the same beams for the whole network.

    It plans by the long-term gains, which all sites know. It does not know what the others' UEs
    have had, so it counts what its own plans should have given them.
    """

    _credit: Floats | None = None

    def reset(self, seed: int | None = None) -> None:
        """Begin a drop."""
        self._credit = None

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return this site's allocation of one mega block. A drop's blocks must come in order."""
        return self.schedule_sites([block])[0]

    def schedule_sites(self, blocks: Sequence[MegaBlock]) -> list[Allocation]:
        """Return what each of these sites would, with their common plan worked out only once."""
        plan = self._plan(blocks[0])
        return [self._follow(self.weighed(x), *(part[x.site] for part in plan)) for x in blocks]

    def _plan(self, block: MegaBlock) -> tuple[Any, ...]:
        """Return what `_follow` takes, for every site. It reads only what all sites know."""
        return self._plan_beams(block)[:2]

    def _follow(self, block: MegaBlock, on: Beams, heard: Floats, *prices: Floats) -> Allocation:
        return self._serve_warily(block, on, heard)

    def _plan_beams(self, block: MegaBlock) -> tuple[Beams, Floats, Floats, Ints]:
        """Return the beams, each link's interference and weight, and the best link of each beam."""
        search = self._search_of(block)
        alone = search.rates(search.mean_snr, np.zeros(()))
        if self._credit is None or not block.index:
            self._credit = _HEAD_START * alone * self.config.n_streams / self.config.n_links + 1e-9
        weight = 1 / self._credit
        on = search.improve(search.best_alone(weight * alone), weight, search.mean_snr, _ROUNDS)
        rates = search.rates(search.mean_snr, heard := search.interference(on))
        sites = on.nonzero()[0]
        leaders = np.where(search.on_beam, (weight * rates)[..., None], -1).argmax(axis=1)[on]
        self._credit[sites, leaders] += rates[sites, leaders]
        return on, heard, weight, leaders


class Isolated(_OfSites, Heuristic):
    """The heuristic with no other site on the air, and no margins. It shows what they cost."""

    achievable = beams_only = False
    reads_truth = hears_nobody = True

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of a mega block that knows of no other site."""
        if len(block.network_gain) > 1:
            raise InputError(
                "isolated needs the other sites off the air. Pass its name to mmwave_lab.evaluate."
            )
        return super().schedule(block)
