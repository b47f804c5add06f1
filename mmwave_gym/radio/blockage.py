"""People who step into a UE's beam: NYUSIM's model of human blockage.

Each blocker goes round four states, and stays in each for an exponential time. The rates and the
depth are those of MacCartney, Rappaport and Rangan (arXiv 1709.05883) and of NYUSIM 2.0, measured
at 73.5 GHz for a beam of B degrees. That B is 180 over the number of UE beams is our own choice.

With three blockers and the default beams, the mean loss is 1.45 dB.
"""

import math
from typing import NamedTuple

from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.config import BLOCK_MS, Config
from mmwave_gym.radio.randomness import Key, derive, exponential, uniform

_CLEAR, _FALLING, _SHADOWED, _RISING = range(4)
_FIRST_STATE, _AGE, _STAYS = range(3)  # the children of a blocker's key


class Blockage(NamedTuple):
    """The law of the blockers of one UE beam."""

    n_blockers: int
    depth_db: float
    mean_stay: tuple[float, ...]  # in each state, in mega blocks

    @classmethod
    def of(cls, config: Config) -> "Blockage":
        """Read it from `config`."""
        width = 180 / config.n_ue_beams
        per_second = 0.2, 0.065 * width + 7.425, 0.05 * width + 7.35, 6.7
        stays = tuple(1000 / BLOCK_MS / rate for rate in per_second)
        return cls(config.blockers, 10 * math.log10(9.8 + 180 / width), stays)


@inner
def add_blocker(law: Blockage, key: Key, loss_db: Floats) -> None:
    """Add one blocker's loss at the first instant of each mega block to loss_db [blocks]."""
    stays, state = law.mean_stay, _CLEAR
    place = uniform(key, _FIRST_STATE) * (stays[0] + stays[1] + stays[2] + stays[3])
    while state < _RISING and place > stays[state]:
        place, state = place - stays[state], state + 1
    # In the steady state, the time since the state began has the same law as the time left in it.
    start, end, turn = -stays[state] * exponential(key, _AGE), 0.0, 0
    while end < len(loss_db):
        first = math.ceil(end)
        end += stays[state] * exponential(derive(key, _STAYS), turn)
        for block in range(first, first if state == _CLEAR else min(math.ceil(end), len(loss_db))):
            done = (block - start) / (end - start)
            share = done if state == _FALLING else 1.0 if state == _SHADOWED else 1 - done
            loss_db[block] += law.depth_db * share
        start, state, turn = end, (state + 1) % 4, turn + 1
