"""The built-in channel source: draw each UE's paths, project them on the codebooks, and align."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints, bind, inner, kernel, row, zeros
from mmwave_gym.compiled.lanes import (
    LANES,
)
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop, best_pairs, fill_slots
from mmwave_gym.radio.codebook import (
    FoldedCodebook,
    gram_matrix,
    sector_codebook,
)
from mmwave_gym.radio.fading import PathFading
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.radio.path_store import (
    PathStore,
    Radio,
    Scratch,
    draw_bundles,
    key_of_ue,
    measure_pairs,
    prepare_fading,
)
from mmwave_gym.radio.paths import (
    PHASES,
    PathModel,
    Paths,
    draw_cluster_count,
    draw_distance,
    draw_heading,
)
from mmwave_gym.radio.randomness import derive
from mmwave_gym.radio.sites import Crossings, Rivals, is_outshone

MAX_ATTEMPTS = 1000
_DRAWN, _UNCOVERED, _OUT_OF_ROOM = range(3)


class ClusteredSource(PathStore):
    """The `ChannelSource` of the paper's clustered wideband model.

    With several sites, each is a cell here, and those of a network come one after another.

    Attributes:
        crossings: The paths between the sites, if there are several.
    """

    def __init__(self, config: Config, n_cells: int) -> None:
        super().__init__(config, n_cells, config.n_ues, config.n_bs_beams)
        self.linear_codebook = sector_codebook(config.n_bs_antennas, config.n_bs_beams)
        self._judge = _coverage_judge(config, n_cells)
        judges_coverage = config.require_coverage and self._judge is None
        self._radio = Radio(
            bs=FoldedCodebook.of(self.linear_codebook),
            ue=FoldedCodebook.of(sector_codebook(config.n_ue_antennas, config.n_ue_beams)),
            gram=gram_matrix(self.linear_codebook),
            least_snr=float(McsTable.of(config).thresholds[0]) if judges_coverage else 0.0,
            band=self._band,
        )
        self.drops = Drop.allocate(config, n_cells)
        self._attempts = zeros(n_cells, config.n_ues, dtype=np.int64)
        self.crossings = Crossings(config, n_cells) if config.n_sites > 1 else None
        self._draw_drops: Callable[..., int] | None = None

    def draw(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        """Give each of `cells` the drop of its seed. They must make up whole networks.

        A drop that several of them play is drawn once, and copied.
        """
        n_sites, first = self.config.n_sites, dict[int, int]()
        starts = [first.setdefault(x, n * n_sites) for n, x in enumerate(seeds[::n_sites].tolist())]
        if len(first) == len(starts):
            self._draw(cells, seeds)
            return
        sources = cells[np.add.outer(starts, np.arange(n_sites)).ravel()]
        self._draw(cells[is_own := sources == cells], seeds[is_own])
        for cell, source in zip(cells[~is_own].tolist(), sources[~is_own].tolist(), strict=True):
            self.copy_drop(cell, source)

    def copy_drop(self, cell: int, source: int) -> None:
        """Give a cell the drop that another has just drawn."""
        super().copy_drop(cell, source)
        for array in (*self.drops, self._attempts):
            array[cell] = array[source]
        if self.crossings:
            self.crossings.copy_drop(cell, source)

    def _draw(self, cells: Ints, seeds: NDArray[np.uint64]) -> None:
        config, scratch = self.config, Scratch.allocate(self.config)
        self._attempts[cells] = 0
        if self._judge is not None:  # Each UE is then the one that the judge kept.
            self._judge.draw(cells, seeds)
            self._attempts[cells] = self._judge._attempts[cells]
        rivals = Rivals.allocate(config) if self.crossings and self._judge is None else None
        written = self._attempts, self.paths, self._n_clusters, self.drops, self._phases
        arguments = self._model, self._radio, rivals, cells, seeds, *written, scratch
        self._draw_drops = self._draw_drops or bind(draw_drops, *arguments)
        status = self._draw_drops(*arguments)
        if status == _UNCOVERED:
            rivalry = ", or a better one from another site" if config.n_sites > 1 else ""
            raise InputError(
                f"The cell covers almost nobody: {MAX_ATTEMPTS:,} UEs in a row had a mean SNR "
                f"under {config.mcs_thresholds_db[0]:g} dB{rivalry}. Raise tx_power_dbm "
                f"({config.tx_power_dbm:g}), lower radius_m ({config.radius_m:g}), or switch "
                "require_coverage off."
            )
        drawn = self._radio, cells, seeds, self._attempts, self.drops, scratch
        if status == _OUT_OF_ROOM or (self.crossings and not self.crossings.draw(*drawn)):
            raise RuntimeError("A drop has more clusters than there is room for.")


def _coverage_judge(config: Config, n_cells: int) -> ClusteredSource | None:
    """Return the source whose codebooks decide who is covered, unless they are the cell's own."""
    sizes = (
        config.coverage_bs_beams or config.n_bs_beams,
        config.coverage_ue_beams or config.n_ue_beams,
    )
    if not config.require_coverage or sizes == (config.n_bs_beams, config.n_ue_beams):
        return None
    own = {"coverage_bs_beams": 0, "coverage_ue_beams": 0, "beam_pairs": 1}
    return ClusteredSource(config.replace(n_bs_beams=sizes[0], n_ue_beams=sizes[1], **own), n_cells)


@inner
def record_ue(
    distance_m: float, paths: Paths, first: int, end: int, mean_snr: Floats, drop: Drop, ue: int
) -> None:
    """Note a UE's mean gains, and where a picture should show it."""
    n_pairs = len(drop.pairs) // len(drop.position)
    for link in range(ue * n_pairs, (ue + 1) * n_pairs):
        for beam in range(len(mean_snr)):
            drop.codebook_gain[link, beam] = mean_snr[beam, drop.pairs[link, 1]]
    strongest = first * LANES
    for path in range(first * LANES, end * LANES):
        if paths.power[path] > paths.power[strongest]:
            strongest = path
    drop.position[ue, 0], drop.position[ue, 1] = distance_m, paths.bs_sine[strongest]


@kernel
def draw_drops(
    model: PathModel,
    radio: Radio,
    rivals: Rivals | None,
    cells: Ints,
    seeds: NDArray[np.uint64],
    attempts: Ints,
    all_paths: Paths,
    n_clusters: Ints,
    drops: Drop,
    fading: PathFading,
    scratch: Scratch,
) -> int:
    """Draw and align the UEs of each cell, again where one is uncovered or belongs elsewhere.

    `attempts` [cells, UEs] has the draw to begin with, and gets the one that was kept.
    """
    n_pairs = fading.at_ue.shape[2]
    for place in range(len(cells)):
        cell = cells[place]
        paths, drop = row(all_paths, cell), row(drops, cell)
        for ue in range(len(drop.position)):
            first = fading.first_bundle[cell, ue]
            pairs = drop.pairs[ue * n_pairs : (ue + 1) * n_pairs]
            for attempt in range(attempts[cell, ue], MAX_ATTEMPTS):
                attempts[cell, ue] = attempt
                key = key_of_ue(seeds[place], ue, attempt)
                n_clusters[cell, ue] = draw_cluster_count(model, key)
                ground_m, room = draw_distance(model, key), scratch.at_ue.shape[1]
                end = draw_bundles(model, key, ground_m, draw_heading(key), paths, first, room)
                if end < 0:
                    return _OUT_OF_ROOM
                measure_pairs(radio, paths, first, end, fading.at_bs[cell], scratch)
                best_pairs(scratch.mean_snr, pairs)
                best = scratch.mean_snr[pairs[0, 0], pairs[0, 1]]
                if best >= radio.least_snr and not is_outshone(
                    rivals, model, radio, cell, key, best
                ):
                    break
            else:
                return _UNCOVERED
            fading.key[cell, ue], fading.first_bundle[cell, ue + 1] = derive(key, PHASES), end
            prepare_fading(radio, paths, pairs, scratch, fading, cell, ue)
            record_ue(ground_m, paths, first, end, scratch.mean_snr, drop, ue)
        fill_slots(drop, radio.gram)
    return _DRAWN
