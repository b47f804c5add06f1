"""Choosing the beams of all sites together, by a smooth estimate of the network's weighted rate."""

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import Curve, shared_rate
from mmwave_gym.scheduling.block import MegaBlock

Beams = NDArray[np.bool_]
"""[sites, slots]: true for the beams that are on."""


class NetworkSearch:
    """A drop's long-term gains, which every site knows, and the search that runs on them.

    Attributes:
        on_beam: [sites, links, slots], true at each link's own beam.
        mean_snr: [sites, links], from that beam.
    """

    def __init__(self, block: MegaBlock, config: Config) -> None:
        self._curve, self._size, self._known = Curve.of(config), config.n_streams, block
        gain, sites = block.network_gain, np.arange(len(block.network_gain))
        self.on_beam = block.network_beam_of[..., None] == np.arange(gain.shape[-1])
        self.mean_snr = (gain[sites, :, sites] * self.on_beam).sum(axis=-1)
        # [sites, slots, sites, links]: from each beam to the other sites' links.
        self._stray = (gain * (sites[:, None] != sites)[:, None, :, None]).transpose(2, 3, 0, 1)
        self._stray = np.ascontiguousarray(self._stray)

    def follows(self, block: MegaBlock) -> bool:
        """Tell whether a block is of the same drop."""
        return np.array_equal(block.network_gain, self._known.network_gain)

    def interference(self, on: Beams) -> Floats:
        """Return [sites, links]: the mean gain of each other site's beams, summed over sites."""
        shares = on / np.maximum(on.sum(axis=1, keepdims=True), 1)
        return np.tensordot(shares, self._stray)

    def stray_from(self, on: Beams) -> Floats:
        """Return [sites, L, sites, links]: the gains from each beam that is on, and then zeros."""
        slots = np.argsort(~on, axis=1, kind="stable")[:, : on.sum(axis=1).max()]
        places = np.arange(len(on))[:, None], slots
        stray: Floats = self._stray[places] * on[places][..., None, None]
        return stray

    def rates(self, snr: Floats, heard: Floats) -> Floats:
        """Return each link's rate in one RBL, at an equal share of its site's power."""
        rates: Floats = shared_rate(self._curve, snr / (1 + heard), self._size)
        return rates

    def best_alone(self, worth: Floats) -> Beams:
        """Return each site's beams whose best links are worth most. `worth` is [sites, links]."""
        by_beam = np.where(self.on_beam, worth[..., None], -1.0).max(axis=1)
        ranks = np.argsort(-by_beam, axis=1, kind="stable").argsort(axis=1)
        on: Beams = (ranks < self._size) & (by_beam >= 0)
        return on

    def improve(self, on: Beams, weight: Floats, snr: Floats, rounds: int) -> Beams:
        """Let each site in turn make the one swap of a beam that helps the network most.

        A beam counts with its best link. `weight` and `snr` are [sites, links].
        """
        on, heard, in_use = on.copy(), self.interference(on), self.on_beam.any(axis=1)
        for site in np.tile(np.arange(len(on)), rounds):
            worth = weight * self.rates(snr, heard)
            by_beam = worth[..., None] * self.on_beam
            leaders = by_beam.argmax(axis=1)
            (old,), (new,) = on[site].nonzero(), (in_use[site] & ~on[site]).nonzero()
            if not len(new):
                continue
            # [old, new, sites, links]: how each swap changes what the links hear.
            change = (self._stray[site, new] - self._stray[site, old, None]) / len(old)
            sites, slots = on.nonzero()
            served = sites, leaders[sites, slots]
            after = np.maximum(heard[served] + change[..., *served], 0)
            others = (weight[served] * self.rates(snr[served], after) - worth[served]).sum(axis=-1)
            own = by_beam[site].max(axis=0)
            gains = others + own[new] - own[old, None]
            if gains[best := np.unravel_index(gains.argmax(), gains.shape)] > 0:
                on[site, old[best[0]]], on[site, new[best[1]]] = False, True
                heard = np.maximum(heard + change[best], 0)
        return on
