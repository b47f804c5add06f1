"""From SINR to rate: the MCS table, and the smooth curves that stand in for it."""

import math
from typing import Any, NamedTuple

import numpy as np

from mmwave_gym.compiled.elementary import log
from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.compiled.lanes import Lanes, minimum, splat, where
from mmwave_gym.config import Config


class McsTable(NamedTuple):
    """The MCS levels, in rising order."""

    thresholds: Floats  # [levels]: the least SINR, linear
    log_thresholds: Floats  # [levels]
    rates: Floats  # [levels]: Mbit/s in one RBL
    slopes: Floats  # [levels]: the least rate for each unit of SINR, of the steps up to a level

    @classmethod
    def of(cls, config: Config) -> "McsTable":
        """Read the table of `config`."""
        thresholds = 10 ** (np.array(config.mcs_thresholds_db) / 10)
        rates = config.rbl_bandwidth_mhz * np.array(config.mcs_efficiencies)
        with np.errstate(divide="ignore"):
            steps = np.diff(rates, prepend=0) / np.diff(thresholds, prepend=0)
        return cls(thresholds, np.log(thresholds), rates, np.minimum.accumulate(steps))


class Curve(NamedTuple):
    """The rate a·ln(1 + min(SINR, cap)/b) in Mbit/s, which flattens at the highest MCS's rate."""

    a: float
    b: float
    cap: float

    @classmethod
    def of(cls, config: Config, *, upper: bool = False) -> "Curve":
        """Read the tight curve of `config`, or the upper one."""
        a, b = config.upper_curve if upper else config.tight_curve
        # The limit keeps the cap finite on a curve too flat ever to reach the top.
        cap = b * math.expm1(min(config.mcs_efficiencies[-1] / a, 200))
        return cls(a * config.rbl_bandwidth_mhz, b, cap)


@inner
def mcs_rate(table: McsTable, sinr: Lanes) -> Lanes:
    """Return the rate in Mbit/s of the highest MCS whose threshold the SINR reaches."""
    rate = splat(0.0)
    for level in range(len(table.rates)):
        rate = where(sinr >= table.thresholds[level], table.rates[level], rate)
    return rate


@inner
def shared_rate(curve: Curve, snr: Any, n_streams: int) -> Any:
    """Return the curve's rate at an equal share of the power, for one SNR or an array of them."""
    return curve.a * np.log(1 + np.minimum(snr / n_streams, curve.cap) / curve.b)


@inner
def curve_rate(curve: Curve, sinr: Lanes) -> Lanes:
    """Return the curve's rate in Mbit/s."""
    return curve.a * log(1.0 + minimum(sinr, curve.cap) * (1 / curve.b))
