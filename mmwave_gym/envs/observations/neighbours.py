"""What the observations "links" and "channel" show of the other sites."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Ints
from mmwave_gym.envs.cells import AgentCells
from mmwave_gym.envs.observations.layout import LIMIT

Array = NDArray[Any]


class Neighbours:
    """Gives the parts that `Sites` describes, with the cells first. Most last for a whole drop."""

    def __init__(self, cells: AgentCells) -> None:
        self._cells, self._lasting = cells, dict[str, Array]()
        self._seeds: list[int | None] = [None] * len(cells.everyone)

    def __call__(self) -> dict[str, Array]:
        """Return the present parts, in new arrays."""
        cells, config = self._cells, self._cells.config
        seeds = [int(x) if on else None for x, on in zip(cells.seeds, cells.started, strict=True)]
        if new := [n for n, seed in enumerate(seeds) if seed is None or seed != self._seeds[n]]:
            for name, part in self._of_drops(np.array(new)).items():
                if name not in self._lasting:
                    self._lasting[name] = np.zeros((len(seeds), *part.shape[1:]), np.float32)
                self._lasting[name][new] = part
            self._seeds = seeds
        lasting = self._lasting
        on = cells.network_knowledge()["network_chosen"]
        # Each site's power is spread over the beams that were on, or else over all the others.
        shares = np.stack([on, ~on & (lasting["in_use"] > 0)], axis=-1).astype(np.float32)
        shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1)
        shares = shares.reshape(len(on), 1, -1, 2)
        heard, harm = _scaled(lasting["heard"] @ shares), lasting["harm"] @ shares
        columns = np.concatenate([heard, lasting["worst"], np.minimum(harm, LIMIT)], axis=-1)
        found = {
            "neighbours": columns,
            "incoming": lasting["incoming"].copy(),
            "outgoing": lasting["outgoing"].copy(),
            "chosen": np.repeat(on[:, None], config.n_sites, axis=1).astype(np.float32),
        }
        return {name: x.reshape(cells.n_cells, *x.shape[2:]) for name, x in found.items()}

    def _of_drops(self, networks: Ints) -> dict[str, Array]:
        """In the sums, n is a network, a and b are sites, l is a link, and s and t are slots."""
        config, known = self._cells.config, self._cells.network_knowledge()
        gain = known["network_gain"][networks].astype(np.float32)
        on_beam = known["network_beam_of"][networks, ..., None] == np.arange(config.n_slots)
        signal = (np.einsum("nalas->nals", gain) * on_beam).sum(axis=-1) / config.n_streams
        gain *= 1 - np.eye(config.n_sites, dtype=np.float32)[:, None, :, None]
        # The share of a link's rate that one beam of another site takes, all else being quiet.
        signal = signal[..., None, None] + np.float32(1e-20)
        lost = 1 - np.log1p(signal / (1 + gain / config.n_streams)) / np.log1p(signal)
        mean = (on_beam / np.maximum(on_beam.sum(axis=2, keepdims=True), 1)).astype(np.float32)
        by_beam = mean.swapaxes(2, 3) @ lost.reshape(*gain.shape[:3], -1)  # n, a, s, (b, t)
        by_beam = by_beam.reshape(len(gain), -1, config.n_sites, config.n_slots)
        incoming, flat = _scaled(gain), gain.reshape(*gain.shape[:3], -1)
        return {
            "in_use": on_beam.any(axis=2),
            "heard": flat,
            "worst": _scaled(flat.max(axis=-1, keepdims=True) / config.n_streams),
            "harm": config.n_streams * (on_beam.astype(np.float32) @ by_beam.transpose(0, 2, 3, 1)),
            "incoming": incoming,
            "outgoing": incoming.transpose(0, 3, 1, 2, 4),
        }


def _scaled(snr: Array) -> Array:
    scaled: Array = np.minimum(np.log1p(snr) / 5, LIMIT)
    return scaled
