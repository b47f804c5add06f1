"""The packets that reach a UE, as a function of its key and the mega block.

Mega block t takes those that arrive after block t - 1 began, and no later than its own start.
"""

import math
from typing import NamedTuple

from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.config import BLOCK_MS, Config
from mmwave_gym.radio.randomness import Key, derive, poisson, truncated_normal, uniform

# XR video, after 3GPP TR 38.838: the deviations and limits of a frame's size and of its time.
SIZE_SPREAD, SIZE_LIMIT = 0.105, 0.5  # shares of the mean
JITTER_MS, JITTER_LIMIT_MS = 2.0, 4.0

_START, _JITTER, _SIZE, _FILES = range(4)


class Traffic(NamedTuple):
    """One of the two models: frames at a steady rate, or files at Poisson times."""

    frames: bool
    per_block: float  # the mean number of packets; 0 with full buffers
    mean_mbit: float

    @classmethod
    def of(cls, config: Config) -> "Traffic":
        """Read it from `config`."""
        frames = config.traffic == "xr"
        size = config.load_mbps / config.frame_rate_hz if frames else config.file_mbit
        return cls(frames, config.packets_per_block, size)

    def most_packets(self, n_blocks: int) -> int:
        """Return a count that so many mega blocks exceed never, or with a chance below 1e-17."""
        if self.frames:
            return math.ceil(self.per_block * (n_blocks + 2 * JITTER_LIMIT_MS / BLOCK_MS)) + 2
        mean = self.per_block * n_blocks
        return math.ceil(mean + 9 * math.sqrt(mean)) + 25


@inner
def frame_time(traffic: Traffic, key: Key, frame: int) -> float:
    """Return when a frame arrives, in mega blocks from the start of the drop."""
    jitter = truncated_normal(derive(key, _JITTER), frame, JITTER_LIMIT_MS / JITTER_MS)
    return (uniform(key, _START) + frame) / traffic.per_block + jitter * JITTER_MS / BLOCK_MS


@inner
def draw_packets(traffic: Traffic, key: Key, index: int, sizes: Floats) -> int:
    """Write the sizes in Mbit of mega block `index`'s packets, and return how many there are."""
    count = 0
    if traffic.frames:
        reach, start = JITTER_LIMIT_MS / BLOCK_MS, uniform(key, _START)
        first = max(math.ceil((index - 1 - reach) * traffic.per_block - start), 0)
        for frame in range(first, math.floor((index + reach) * traffic.per_block - start) + 1):
            if math.ceil(frame_time(traffic, key, frame)) == index:
                spread = truncated_normal(derive(key, _SIZE), frame, SIZE_LIMIT / SIZE_SPREAD)
                sizes[count] = traffic.mean_mbit * (1 + SIZE_SPREAD * spread)
                count += 1
    elif index > 0:
        count = min(poisson(derive(key, _FILES), index, traffic.per_block), len(sizes))
        for packet in range(count):
            sizes[packet] = traffic.mean_mbit
    return count
