"""Several sites: where they stand, whose UE is whose, and the paths from each to the others' UEs.

A site's own UEs and paths are drawn as a lone cell's are, from a seed of its own. Cells that form a
network are numbered one after another, so `cell % n_sites` is the site.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import MAX_BYTES, Complexes, Floats, Ints, inner, kernel, row, zeros
from mmwave_gym.compiled.lanes import LANES
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.codebook import FoldedCodebook
from mmwave_gym.radio.fading import PathFading
from mmwave_gym.radio.path_store import (
    PathStore,
    Radio,
    Scratch,
    bundles_for,
    draw_bundles,
    key_of_ue,
    measure_pairs,
    prepare_fading,
)
from mmwave_gym.radio.paths import (
    BEARING,
    OTHER_SITES,
    PHASES,
    PathModel,
    Paths,
    draw_cluster_count,
    draw_distance,
    draw_heading,
    draw_power,
)
from mmwave_gym.radio.randomness import SITES, Key, derive, uniform


def site_places(config: Config) -> Floats:
    """Return [sites, 2] in metres: the centre, then each ring counter-clockwise from the east."""
    corners = np.exp(1j * np.pi / 3 * np.arange(6))
    outer = np.column_stack([2 * corners, corners + np.roll(corners, -1)]).ravel()
    places = config.site_distance_m * np.r_[0, corners, outer][: config.n_sites]
    return np.column_stack([places.real, places.imag])


def site_seeds(seeds: NDArray[np.uint64], n_sites: int) -> NDArray[np.uint64]:
    """Return a seed for each site of each drop, in one row. The first site's is the drop's."""
    if n_sites == 1:
        return seeds
    keys: Any = seeds
    with np.errstate(over="ignore"):
        others = [derive(derive(keys, SITES), site) for site in range(1, n_sites)]
    return np.column_stack([seeds, *others]).ravel()


def check_room(config: Config, n_networks: int) -> None:
    """Refuse networks whose paths between the sites would not fit, before any room is made."""
    # Numbers for each bundle: the paths, their factors in `PathFading`, and in `DelayFading`.
    width = LANES * (10 + LANES + 2 * config.n_slots + 4 * config.beam_pairs)
    paths = width * bundles_for(config, config.n_ues * (config.n_sites - 1))
    gains = 3 * config.n_links * config.n_sites * config.n_slots
    size = 8 * n_networks * config.n_sites * (paths + gains)
    if config.n_sites > 1 and size > MAX_BYTES:
        raise InputError(
            f"The paths between {config.n_sites} sites with {config.n_ues:,} UEs each, in "
            f"{n_networks:,} env(s), need {size / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. Lower n_sites, n_ues or the number of envs."
        )


class Rivals(NamedTuple):
    """Room to try whether another site would serve a UE better."""

    places: Floats  # [sites, 2]
    most_gain: float  # that any beam pair has on any path
    paths: Paths
    at_bs: Floats  # [BS beams, bundles, 2, LANES]
    scratch: Scratch

    @classmethod
    def allocate(cls, config: Config) -> "Rivals":
        """Make room for one UE."""
        room = bundles_for(config, 1)
        return cls(
            site_places(config),
            float(config.n_bs_antennas * config.n_ue_antennas),
            Paths(*zeros(len(Paths._fields), room * LANES)),
            zeros(config.n_bs_beams, room, 2, LANES),
            Scratch.allocate(config),
        )


class Crossings(PathStore):
    """The paths to each cell's UEs from the other sites, through those sites' preferred beams.

    Its UE number `ue * (n_sites - 1) + k` is a UE as the k-th other site reaches it.

    Attributes:
        gain: [cells, links, sites, slots], the long-term SNR from each site's preferred beams.
        places: [cells, UEs, 2], where the UEs are, in metres.
    """

    def __init__(self, config: Config, n_cells: int) -> None:
        super().__init__(config, n_cells, config.n_ues * (config.n_sites - 1), config.n_slots)
        self.gain = zeros(n_cells, config.n_links, config.n_sites, config.n_slots)
        self.places, self._sites = zeros(n_cells, config.n_ues, 2), site_places(config)

    def draw(
        self,
        radio: Radio,
        cells: Ints,
        seeds: NDArray[np.uint64],
        attempts: Ints,
        drops: Drop,
        scratch: Scratch,
    ) -> bool:
        """Draw the paths, once all sites have their UEs. Return whether there was room."""
        steering = np.ascontiguousarray(radio.bs.steering[drops.beams[cells]])
        self.gain[cells] = 0
        given = self._model, radio, self._sites, steering, cells, seeds, attempts, drops
        written = self.paths, self._n_clusters, self._phases, self.gain, self.places
        return draw_crossings(*given, *written, scratch)

    def copy_drop(self, cell: int, source: int) -> None:
        """Give a cell the paths that another has just drawn, with their gains."""
        super().copy_drop(cell, source)
        self.gain[cell], self.places[cell] = self.gain[source], self.places[source]


@inner
def draw_place(model: PathModel, key: Key, site: Floats) -> tuple[float, float]:
    """Return where a UE is, on the ring around its site."""
    distance, bearing = draw_distance(model, key), 2 * math.pi * uniform(key, BEARING)
    return site[0] + distance * math.cos(bearing), site[1] + distance * math.sin(bearing)


@inner
def is_outshone(
    rivals: Rivals | None, model: PathModel, radio: Radio, cell: int, key: Key, best: float
) -> bool:
    """Tell whether another site's best beam pair gives a UE a mean SNR above `best`."""
    if rivals is None:
        return False
    places, paths, scratch = rivals.places, rivals.paths, rivals.scratch
    x, y = draw_place(model, key, places[cell % len(places)])
    for site in range(len(places)):
        other = derive(derive(key, OTHER_SITES), site)
        ground_m = math.hypot(x - places[site, 0], y - places[site, 1])
        # Most sites are too weak to win with any angles, so their paths need not be drawn yet.
        could_win = draw_power(model, other, ground_m) * rivals.most_gain > best
        if could_win and site != cell % len(places):
            # Paths that lack the room here are found out when they are drawn for good.
            end = draw_bundles(model, other, ground_m, 0.0, paths, 0, len(paths.power))
            measure_pairs(radio, paths, 0, end, rivals.at_bs, scratch)
            for by_ue_beam in scratch.mean_snr:
                for snr in by_ue_beam:
                    if snr > best:
                        return True
    return False


@kernel
def draw_crossings(
    model: PathModel,
    radio: Radio,
    sites: Floats,
    steering: Complexes,
    cells: Ints,
    seeds: NDArray[np.uint64],
    attempts: Ints,
    drops: Drop,
    all_paths: Paths,
    n_clusters: Ints,
    fading: PathFading,
    gain: Floats,
    places: Floats,
    scratch: Scratch,
) -> bool:
    """Draw the paths to the UEs of `cells`. `steering` has each one's part of the codebook."""
    n_pairs, room = fading.at_ue.shape[2], scratch.at_ue.shape[1]
    for place, cell in enumerate(cells):
        own, paths, end, number = cell % len(sites), row(all_paths, cell), 0, 0
        for ue in range(attempts.shape[1]):
            key = key_of_ue(seeds[place], ue, attempts[cell, ue])
            x, y = draw_place(model, key, sites[own])
            places[cell, ue, 0], places[cell, ue, 1] = x, y
            pairs = drops.pairs[cell][ue * n_pairs : (ue + 1) * n_pairs]
            for site in range(len(sites)):
                source, n_beams = place - own + site, drops.n_beams[cell - own + site, 0]
                if site == own:
                    for link in range(ue * n_pairs, (ue + 1) * n_pairs):
                        for slot in range(n_beams):
                            beam = drops.beams[cell, slot]
                            gain[cell, link, site, slot] = drops.codebook_gain[cell, link, beam]
                    continue
                other, first = derive(derive(key, OTHER_SITES), site), end
                ground_m = math.hypot(x - sites[site, 0], y - sites[site, 1])
                end = draw_bundles(model, other, ground_m, draw_heading(key), paths, first, room)
                if end < 0:
                    return False
                n_clusters[cell, number] = draw_cluster_count(model, other)
                fading.key[cell, number] = derive(other, PHASES)
                fading.first_bundle[cell, number + 1] = end
                preferred = FoldedCodebook(radio.bs.first, steering[source][:n_beams])
                seen = Radio(preferred, radio.ue, radio.gram, radio.least_snr, radio.band)
                fewer = Scratch(scratch.folded, scratch.at_ue, scratch.mean_snr[:n_beams])
                measure_pairs(seen, paths, first, end, fading.at_bs[cell], fewer)
                prepare_fading(radio, paths, pairs, scratch, fading, cell, number)
                for pair in range(n_pairs):
                    for slot in range(n_beams):
                        snr = scratch.mean_snr[slot, pairs[pair, 1]]
                        gain[cell, ue * n_pairs + pair, site, slot] = snr
                number += 1
    return True
