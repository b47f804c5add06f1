"""Fading that draws the paths' delays, and their shares of power, anew in every mega block."""

import math
from typing import NamedTuple

from mmwave_gym.compiled.elementary import exp, log, phasor
from mmwave_gym.compiled.jit import Floats, Ints, inlined, zeros
from mmwave_gym.compiled.lanes import LANES, real_part, sqrt, store, uniforms
from mmwave_gym.radio.fading import (
    Band,
    PathFading,
    load_bundle,
    path_turns,
    set_delays,
    sum_paths,
    turn_bundle,
)
from mmwave_gym.radio.paths import PathModel, draw_delay_and_share, scale_to
from mmwave_gym.radio.randomness import complex_normals, derive

# The children of a mega block's key. Those from 0 up are the paths' phases.
_CLUSTERS, _DELAYS, _SPREADS = -2, -3, -4


class DelayFading(NamedTuple):
    """The `Fading` of `fading="delays"`. It reshapes `paths`, whose shares of power are equal."""

    paths: PathFading
    model: PathModel
    band: Band
    n_clusters: Ints  # [cells, UEs]
    delay_ns: Floats  # [cells, paths]: in the mega block that the UE was last asked for
    share: Floats  # [cells, paths]: the path's power in that block, over its mean

    @classmethod
    def around(
        cls, paths: PathFading, model: PathModel, band: Band, n_clusters: Ints
    ) -> "DelayFading":
        """Make room beside the fading of phases."""
        return cls(paths, model, band, n_clusters, *zeros(2, len(paths.spin), paths.spin[0].size))

    def write_channel(
        self, cell: int, index: int, link: int, beam: int, slot: int, channel: Floats
    ) -> None:
        """Draw the link's paths for a mega block, and sum them through one beam."""
        paths = self.paths
        ue = link // paths.at_ue.shape[2]
        if paths.phased_for[cell, ue] != index:
            paths.phased_for[cell, ue] = index
            draw_delays(self, cell, index, ue)
            for bundle in range(paths.first_bundle[cell, ue], paths.first_bundle[cell, ue + 1]):
                delay_ns = load_bundle(self.delay_ns[cell], bundle)
                ramp, stride = paths.ramp[cell, bundle], paths.stride[cell, bundle]
                factor = set_delays(self.band, delay_ns, ramp, stride)
                factor *= sqrt(load_bundle(self.share[cell], bundle))
                phase = phasor(path_turns(paths, cell, index, ue, bundle))
                turn_bundle(paths, cell, bundle, factor * phase)
        sum_paths(paths, cell, link, beam, slot, channel)

    def prefetch_channel(self, cell: int, link: int, beam: int, is_first: bool) -> None:
        """Do nothing, since drawing the delays takes longer than any wait."""


@inlined
def draw_delays(fading: DelayFading, cell: int, index: int, ue: int) -> None:
    """Write the delays and shares of a UE's paths, by the laws of `paths.draw_paths`."""
    model, key = fading.model, derive(fading.paths.key[cell, ue], index)
    first, end = fading.paths.first_bundle[cell, ue], fading.paths.first_bundle[cell, ue + 1]
    delay_ns = fading.delay_ns[cell, first * LANES : end * LANES]
    share = fading.share[cell, first * LANES : end * LANES]
    deviation = math.log(10) / 10 * model.share_spread_db * math.sqrt(2)
    for bundle in range(end - first):
        delay = -1.0 * log(uniforms(derive(key, _DELAYS), bundle * LANES))
        spread = deviation * real_part(complex_normals(derive(key, _SPREADS), bundle))
        own = slice(bundle * LANES, (bundle + 1) * LANES)
        store(delay_ns[own], delay * model.path_delay_ns)
        store(share[own], exp(-model.delay_decay * delay - spread))
    size = model.paths_per_cluster
    for cluster in range(fading.n_clusters[cell, ue]):
        lag, cluster_share = draw_delay_and_share(model, derive(derive(key, _CLUSTERS), cluster))
        scale_to(share[cluster * size : (cluster + 1) * size], cluster_share)
        for path in range(cluster * size, (cluster + 1) * size):
            delay_ns[path] += lag * model.cluster_delay_ns
    n_paths = fading.n_clusters[cell, ue] * size
    scale_to(share[:n_paths], float(n_paths))
