"""Schedulers for several sites that give power a price, and each MCS a chance of arriving.

Let I be the interference that a stream expects from the other sites. If it takes the power for a
noise of 1 + k·I, it arrives with a chance of about 1 - exp(-k^1.3). Each stream picks the MCS and
the cover k with the highest weight·rate·chance, less the price of that power. The price is the harm
to the other sites' streams, plus a rent that keeps the RBL within its budget.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from baselines.coordinated import CommonPlan, Coordinated, Wary
from baselines.network_search import Beams, NetworkSearch
from baselines.scheduler import refuse_traffic
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner, kernel
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.scheduling.block import Allocation, MegaBlock, with_channel
from mmwave_gym.scheduling.transmission import transmit

# Chosen on validation drops of dense.
_SHAPE = 1.3  # of the law of a stream's chance
_COVERS = np.geomspace(0.7, 7.0, 7)
_ROUNDS = 4  # in which powers and prices settle
_FIRST_GUESS = 0.3  # of the interference, over that at full power
_WARINESS = 4.0  # the factor on that guess, when links are selected
_CROWDING = 0.2  # the noise with which they are selected, for each stream of an RBL
_ZF_LOSS, _SPILL = 0.8, 0.03  # in a plan: the gain that ZF keeps, and its power on each other beam
_FADES = 8  # typical RBLs on which a plan settles

_CHANCES = -np.expm1(-(_COVERS**_SHAPE))
_RENTS, _HALVINGS = (
    (2e-4, 10.0),
    8,
)  # over an RBL's highest weight·rate, and the steps of the search
_SURELY = 1 + 1e-5  # so that rounding leaves no stream under its threshold


class Offer(NamedTuple):
    """Streams that may take power. Arrays are [..., RBLs, streams], or with the beams last."""

    links: Ints
    weight: Floats
    gain: Floats  # the SNR at full power
    spread: Floats  # [..., RBLs, beams, streams]: how a stream's power falls on its site's beams


class _Pricing(Wary):
    """What both rules do once the beams are chosen."""

    own_layers: ClassVar = {"user_selection": "coefficient", "power": "equal"}

    def check_cell(self, config: Config) -> None:
        """Refuse a lone cell, and queues."""
        super().check_cell(config)
        refuse_traffic(config, "a priced rule", "it prices streams as if data were endless")

    @property
    def method(self) -> dict[str, Any]:
        """Its user selection and priority. Powers and MCS are its own."""
        return {name: value for name, value in super().method.items() if name != "power"}

    def _offer(self, block: MegaBlock, on: Beams, heard: Floats) -> tuple[Offer, Complexes]:
        """Select one site's links on its reports, and return them with their ZF precoder."""
        noise = _CROWDING * on.sum() * (1 + _WARINESS * heard)
        block = with_channel(block, block.report / np.sqrt(noise[:, None]))
        plan = self._serve(block, on)
        columns = transmit(block, plan, self.config.replace(precoder="zf")).precoding
        links, rbls = np.maximum(plan.links, 0), np.arange(len(plan.links))[:, None, None]
        rows = block.channel[rbls, links[..., None], plan.beams]
        gain = np.abs(np.einsum("qui,qiu->qu", rows, columns)) ** 2 * noise[links]
        weight = block.weight[block.ue_of[links]] * (gain > 0)
        return Offer(links, weight, gain + 1e-100, np.abs(columns) ** 2), columns

    def _bid(self, offer: Offer, heard: Floats, price: Floats) -> tuple[Floats, Floats]:
        """Return each stream's power, and what a unit of interference costs it.

        `heard` is for each stream, and `price` [..., RBLs, beams] for the power on each beam.
        """
        cost = (price[..., None, :] @ offer.spread)[..., 0, :]
        given = np.stack(np.broadcast_arrays(offer.weight, offer.gain, heard, cost), axis=-1)
        found = np.zeros((*given.shape[:-1], 2))
        n = given.shape[-2]
        share_power(self._rules.table, given.reshape(-1, n, 4), found.reshape(-1, n, 2))
        return found[..., 0], found[..., 1]

    def _settle(
        self, search: NetworkSearch, on: Beams, offer: Offer
    ) -> tuple[Floats, Floats, Floats]:
        """Let the powers and prices of all sites answer each other for a few rounds.

        Returns the powers and the beams' prices, each [sites, RBLs, L], and the interference at
        every link, [sites, RBLs, links].
        """
        (n_sites, n_rbls, _), stray = offer.links.shape, search.stray_from(on)
        heard = np.repeat(_FIRST_GUESS * search.interference(on)[:, None], n_rbls, axis=1)
        served = np.arange(n_sites)[:, None, None], np.arange(n_rbls)[:, None], offer.links
        noise, top = 1 + heard[served], 4 * self._rules.table.thresholds[-1]
        # The slope of weight·ln(SINR) gives the first prices. A stream past the top MCS minds less.
        harm = 0.4 * self._rules.curve.a * offer.weight / noise
        harm *= np.minimum(1, top * noise / offer.gain)
        for turn in range(_ROUNDS):
            by_link = np.zeros_like(heard)
            np.add.at(by_link, served, harm)
            price = np.tensordot(by_link, stray, ([0, 2], [2, 3])).swapaxes(0, 1)
            power, latest = self._bid(offer, heard[served], price)
            on_beams = (offer.spread @ power[..., None])[..., 0]
            caused = np.tensordot(on_beams, stray, ([0, 2], [0, 1])).swapaxes(0, 1)
            heard = caused if turn == _ROUNDS - 1 else np.sqrt(heard * caused)
            harm = (harm + latest) / 2
        return power, price, heard

    def _send(
        self, on: Beams, offer: Offer, columns: Complexes, power: Floats, heard: Floats
    ) -> Allocation:
        """Give each of a site's streams the MCS with the highest rate times its chance."""
        table = self._rules.table
        spare = np.maximum((power * offer.gain)[..., None] / table.thresholds - 1, 0)
        worth = table.rates * -np.expm1(-((spare / (heard[..., None] + 1e-30)) ** _SHAPE))
        links = np.where(power > 0, offer.links, -1)
        return Allocation(np.flatnonzero(on), links, power, columns, worth.argmax(axis=-1) + 1)


class Priced(_Pricing, Coordinated):
    """The beams of `coordinated`. The centre then settles the powers of all sites, RBL by RBL."""

    def schedule_sites(self, blocks: Sequence[MegaBlock]) -> list[Allocation]:
        """Return each site's allocation of one mega block."""
        blocks = [self.weighed(block) for block in blocks]
        search, on = self._search_of(blocks[0]), self._choose(blocks)
        guess = _FIRST_GUESS * search.interference(on)
        offers, columns = zip(*map(self._offer, blocks, on, guess), strict=True)
        size = on.sum(axis=1).max()
        parts = zip(*(_widened(offer, size) for offer in offers), strict=True)
        power, _, heard = self._settle(search, on, Offer(*map(np.array, parts)))
        return [
            self._send(
                on[site],
                offer,
                columns[site],
                power[site, :, : on[site].sum()],
                np.take_along_axis(heard[site], offer.links, axis=1),
            )
            for site, offer in enumerate(offers)
        ]


class PricedPlan(_Pricing, CommonPlan):
    """`priced` with no centre, on the beams of `common-plan`.

    Every site settles the same prices and interference for the whole network, on the long-term
    gains under typical fading. Its own streams then answer those, on its own reports.
    """

    def _plan(self, block: MegaBlock) -> tuple[Any, ...]:
        search, (on, _, weight, leaders) = self._search_of(block), self._plan_beams(block)
        size, n_on = on.sum(axis=1).max(), on.sum(axis=1, keepdims=True)
        is_on = (np.arange(size) < n_on)[:, None]
        links = np.zeros((len(on), _FADES, size), np.int64)
        links.swapaxes(1, 2)[is_on[:, 0]] = leaders[:, None]
        # Each stream meets the same quantiles of Rayleigh's law, in an order of its own.
        fades = np.broadcast_to(-np.log((np.arange(_FADES)[:, None] + 0.5) / _FADES), links.shape)
        fades = np.random.default_rng(0).permuted(fades, axis=1)
        served = np.arange(len(on))[:, None, None], links
        spread = np.eye(size) + _SPILL * (1 - size * np.eye(size)) / max(size / 4, 1)
        gain = _ZF_LOSS * search.mean_snr[served] * fades + 1e-100
        offer = Offer(links, weight[served] * is_on, gain, spread)
        _, price, heard = self._settle(search, on, offer)
        usual_weight = offer.weight[:, 0].sum(axis=1, keepdims=True) / n_on
        return on, heard.mean(axis=1), price.mean(axis=1) / usual_weight

    def _follow(self, block: MegaBlock, on: Beams, heard: Floats, *prices: Floats) -> Allocation:
        offer, columns = self._offer(block, on, heard)
        # The plan's weights have a scale of their own, so its prices are relative.
        price = prices[0][: on.sum()] * offer.weight.sum() / max(np.count_nonzero(offer.weight), 1)
        power, _ = self._bid(offer, heard[offer.links], price)
        return self._send(on, offer, columns, power, heard[offer.links])


def _widened(offer: Offer, size: int) -> Offer:
    """Add streams of no weight to a site that has fewer beams than the others."""
    if not (lack := size - offer.links.shape[1]):
        return offer
    more = (0, 0), (0, lack)
    links, weight = np.pad(offer.links, more), np.pad(offer.weight, more)
    gain, spread = np.pad(offer.gain, more, "edge"), np.pad(offer.spread, (*more, (0, lack)))
    return Offer(links, weight, gain, spread)


@kernel
def share_power(table: McsTable, given: Floats, found: Floats) -> None:
    """Find each RBL's lowest rent at which its streams fit the budget, and what they then take.

    `given` [RBLs, streams, 4] has weight, gain, expected interference and the price of power.
    `found` [RBLs, streams, 2] gets the power, and the loss for each unit of interference.
    """
    for rbl in range(len(given)):
        highest = 0.0
        for u in range(given.shape[1]):
            highest = max(highest, given[rbl, u, 0] * table.rates[-1])
        low, high = _RENTS[0] * highest, _RENTS[1] * highest
        total = _take(table, given[rbl], low, found[rbl])
        if total > 1:
            for _ in range(_HALVINGS):
                rent = math.sqrt(low * high)
                fits = _take(table, given[rbl], rent, found[rbl]) <= 1
                low, high = (low, rent) if fits else (rent, high)
            total = _take(table, given[rbl], high, found[rbl])
        for u in range(given.shape[1]):
            found[rbl, u, 0] /= max(total, 1.0)


@inner
def _take(table: McsTable, given: Floats, rent: float, found: Floats) -> float:
    """Let each stream take its best MCS and cover at a rent, and return the sum of the powers."""
    total = 0.0
    for u in range(len(given)):
        weight, gain, heard, price = given[u, 0], given[u, 1], given[u, 2], given[u, 3] + rent
        best, found[u, 0], found[u, 1] = 0.0, 0.0, 0.0
        for k in range(len(_COVERS)):
            for_sinr, worth = _SURELY * (1 + _COVERS[k] * heard) / gain, weight * _CHANCES[k]
            for level in range(len(table.rates)):
                power = table.thresholds[level] * for_sinr
                value = worth * table.rates[level] - price * power
                if value > best:
                    best, found[u, 0] = value, power
                    found[u, 1] = price * table.thresholds[level] * _COVERS[k] / gain
        total += found[u, 0]
    return total
