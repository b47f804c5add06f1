"""The true channels of several sites, from their paths alone."""

from types import SimpleNamespace

import numpy as np

from helpers.paths import paths_in_block
from oracles import ideal as oracle


def paths_of(store, cell, number, t=0):
    """The paths and phases from one BS to one UE, which are all that the oracle is given."""
    paths, turns = paths_in_block(store, cell, t)
    own = slice(*8 * store._phases.first_bundle[cell, number : number + 2])
    return SimpleNamespace(**{k: x[own] for k, x in paths._asdict().items()}), 2 * np.pi * turns[
        own
    ]


def reaching(source, site, ue, origin, t=0):
    if origin == site:
        return paths_of(source, site, ue, t)
    number = ue * (source.config.n_sites - 1) + origin - (origin > site)
    return paths_of(source.crossings, site, number, t)


def true_drops(source, packets):
    config, drops, found = source.config, source.drops, []

    def channel(site, origin):
        beams = drops.beams[origin, : drops.n_beams[origin, 0]]
        links = list(zip(drops.ue_of[site], drops.pairs[site, :, 1], strict=True))
        by_link = [
            [
                oracle.effective_channel(*reaching(source, site, u, origin, t), v, config)
                for u, v in links
            ]
            for t in range(config.n_blocks)
        ]
        return np.swapaxes(by_link, 1, 2)[..., beams]

    def gain(site, origin):
        beams = drops.beams[origin, : drops.n_beams[origin, 0]]
        links = zip(drops.ue_of[site], drops.pairs[site, :, 1], strict=True)
        paths = [(reaching(source, site, u, origin)[0], v) for u, v in links]
        return np.array([oracle.mean_snr(each, config)[beams, v] for each, v in paths])

    for site in range(config.n_sites):
        channels = {origin: channel(site, origin) for origin in range(config.n_sites)}
        n = (own := channels.pop(site)).shape[-1]
        parts = {
            "beam_of": drops.beam_of[site],
            "ue_of": drops.ue_of[site],
            "packets": packets[site],
            "mean_gain": gain(site, site),
            "gain_from": {origin: gain(site, origin) for origin in channels},
        }
        gram = drops.gram[site, :n, :n]
        found.append(SimpleNamespace(channel=own, from_site=channels, beam_gram=gram, **parts))
    return found
