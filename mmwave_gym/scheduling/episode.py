"""A drop as a scheduler meets it: one whole mega block after another."""

import numpy as np

from mmwave_gym.compiled.jit import Floats, row, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.config import Config
from mmwave_gym.radio.source import ChannelSource, write_whole_block
from mmwave_gym.scheduling.block import Block, MegaBlock, trusted_block
from mmwave_gym.scheduling.fairness import Fairness, update_history


def read_block(
    config: Config,
    source: ChannelSource,
    cell: int,
    index: int,
    average_rate: Floats,
    delivered: Floats,
) -> MegaBlock:
    """Return mega block number `index` of a cell's drop, with the given history."""
    drop = row(source.drops, cell)
    n_beams = int(drop.n_beams[0])
    channel = zeros(n_groups(config.n_rbls), config.n_links, n_beams, 2, LANES)
    write_whole_block(source.fading, source.drops, cell, index, channel)
    gram, weight = drop.gram[:n_beams, :n_beams].copy(), 1 / average_rate[drop.ue_of]
    return trusted_block(
        Block(channel, gram, drop.beam_of.copy(), drop.ue_of, weight),
        n_rbls=config.n_rbls,
        average_rate=average_rate,
        index=index,
        delivered=delivered,
        mean_gain=drop.codebook_gain[:, drop.beams[:n_beams]],
    )


class Episode:
    """The drop of one seed, in the first cell of `source`, and its UEs' history so far."""

    def __init__(self, config: Config, source: ChannelSource, seed: int) -> None:
        source.draw(np.zeros(1, np.int64), np.array([seed], np.uint64))
        self.config, self.seed, self._source = config, seed, source
        self.index = 0
        self.average_rate = np.full(config.n_ues, config.initial_rate_mbps)
        self.delivered = np.zeros(config.n_ues)

    def block(self, index: int | None = None) -> MegaBlock:
        """Return the present mega block, or look ahead to another."""
        index = self.index if index is None else index
        return read_block(self.config, self._source, 0, index, self.average_rate, self.delivered)

    def advance(self, throughput: Floats) -> None:
        """Account for the present block's throughput [UEs], and go on to the next."""
        update_history(Fairness.of(self.config), throughput, self.average_rate, self.delivered)
        self.index += 1
