"""What link adaptation knows of a mega block, beside the belief."""

from typing import NamedTuple

import numpy as np

from mmwave_gym.compiled.jit import Floats, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups

N_TERMS = 8
# The columns of `Risk.terms`:
SHADE = 0  # the amplitude by which the link's belief was scaled, which the chances undo
TRUST = 1  # the factor on the power that the belief knows
DOUBT = 2  # the factor on its errors
MARGIN = 3  # the UE's margin, as a factor on the errors in its own signal
HEARD, HEARD_VARIANCE = 4, 5  # of the other sites' interference, in units of the noise
OFFSET = 6  # by how much the UE's ln SINR has turned out lower than was expected
FAILURES = 7  # the number to expect of a plan, once it is settled
PLAIN_TERMS = 1.0 * (np.arange(N_TERMS) <= MARGIN)
"""Those of a block that a user made."""


class Law(NamedTuple):
    """The constants of `expected-rate`, chosen on validation drops of the tasks that it is for."""

    # The law of ln SINR.
    signal_spread: float = 0.2  # the variance of ln signal, over its squared relative deviation
    skew: float = 0.8  # how far its median lies under ln of its mean, for each unit of that
    leak_spread: float = 3.0  # the variance of unknown leakage, over its squared mean
    # A late report that stands in for a prediction.
    fresh_trust: float = 0.92  # the share of its power that holds, if none could be newer
    stale_trust: float = 0.22
    level: float = 0.65  # the power with which the rest follows the report's mean
    # The noise that is added to the belief, for each unit that is expected.
    leak_caution: float = 1.75
    site_caution: float = 1.5
    offset_caution: float = 1.3
    least_snr: float = 0.15  # the mean SNR at an equal share, below which it weakens no link
    # Learning from failures.
    step: float = 0.5  # of the offset, if all of many streams fail where none was expected to
    few: float = 8.0  # streams, with which it is half of that
    memory: float = 0.96  # what a mega block with streams keeps of the offset
    headroom: float = 1.8  # RBLs are planned for this many times each backlog


class Risk(NamedTuple):
    """What link adaptation knows of a mega block, and its room. With no links there is none."""

    law: Law
    error: Floats  # [links, beams]: the variance by which the belief may be off
    terms: Floats  # [links, terms]
    chance: Floats  # [RBL groups, streams, levels, LANES]: that each MCS arrives
    reached: Floats  # [RBL groups, streams, LANES]: the rate that the true SINR allows
    by_ue: Floats  # [3, UEs]
    prices: Floats  # [1, LANES]

    @classmethod
    def allocate(cls, n_rbls: int, n_streams: int, n_ues: int, n_levels: int) -> "Risk":
        """Make the room, with nothing known yet."""
        streams = n_groups(n_rbls), n_streams
        room = (
            zeros(*streams, n_levels, LANES),
            zeros(*streams, LANES),
            zeros(3, n_ues),
            zeros(1, LANES),
        )
        return cls(Law(), zeros(0, 0), zeros(0, N_TERMS), *room)
