"""A Config's scheduling rules, in the form that kernels read."""

from functools import lru_cache
from typing import NamedTuple

from mmwave_gym.config import ADAPTATIONS, POWER_RULES, PRIORITIES, Config
from mmwave_gym.radio.mcs import Curve, McsTable

EQUAL, WATER_FILLING, INTERFERENCE_AWARE, CONVEX, MCS = range(len(POWER_RULES))
UNWEIGHTED = len(POWER_RULES)  # water-filling as if all weights were equal, for one baseline
GIVEN = UNWEIGHTED + 1  # an agent's own shares
THRESHOLD, ERROR_AWARE, EXPECTED_RATE = range(len(ADAPTATIONS))


class Rules(NamedTuple):
    """The inner layers to use."""

    zero_forcing: bool
    greedy: bool  # the user selection: greedy, or by coefficient
    power: int  # a place in POWER_RULES
    priority: int  # a place in PRIORITIES
    adaptation: int  # a place in ADAPTATIONS
    backs_off: bool  # whether an agent lowers the powers
    table: McsTable
    curve: Curve
    n_chains: int
    n_blocks: int


@lru_cache(maxsize=64)
def rules_of(config: Config) -> Rules:
    """Read the rules of `config`."""
    zero_forcing = config.precoder == "zf"
    power = INTERFERENCE_AWARE if config.power == "auto" else POWER_RULES.index(config.power)
    if zero_forcing and power == INTERFERENCE_AWARE:
        power = WATER_FILLING
    greedy = config.user_selection == "greedy"
    priority = PRIORITIES.index(config.priority)
    return Rules(
        zero_forcing,
        greedy,
        power,
        priority,
        ADAPTATIONS.index(config.link_adaptation),
        False,
        McsTable.of(config),
        Curve.of(config),
        config.n_rf_chains,
        config.n_blocks,
    )
