"""Confidence intervals, and the summary figures of a policy."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Floats = NDArray[np.float64]


class Estimate(NamedTuple):
    """A figure with its 95% interval. What cannot be computed is NaN."""

    value: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        value, low, high = (format(number, spec) for number in self)
        if np.isnan(self.value):
            return "-"
        return value if np.isnan(self.low) else f"{value} [{low}, {high}]"


def estimate(scores: Floats, reference: Floats | None = None) -> Estimate:
    """Estimate the mean of scores [drops] or [agents, drops], or its ratio to a reference's mean.

    The interval is a percentile bootstrap. It resamples the drops, the same ones for `reference`
    [drops], and the agents too if there are several.
    """
    table = np.atleast_2d(scores)
    below = np.ones(table.shape[1]) if reference is None else reference

    def statistic(drops: NDArray[np.int64], *agents: NDArray[np.int64], axis: int = -1) -> Floats:
        means = table[:, drops].mean(axis=-1)
        if agents:
            means = np.take_along_axis(means, agents[0].T, axis=0)
        ratio: Floats = means.mean(axis=0) / below[drops].mean(axis=-1)
        return ratio

    if not below.any():
        return Estimate(np.nan, np.nan, np.nan)
    samples = [np.arange(size) for size in table.shape[::-1] if size > 1]
    value = float(table.mean() / below.mean())
    if table.shape[1] < 2:
        return Estimate(value, np.nan, np.nan)
    return _with_interval(value, samples, statistic)


def change_of_ratio(new: Floats, old: Floats) -> Estimate:
    """Estimate the factor between two ratios of means. Each is [above and below, paired drops]."""

    def statistic(drops: NDArray[np.int64], axis: int = -1) -> Floats:
        (above, below), (old_above, old_below) = (
            each[:, drops].mean(axis=-1) for each in (new, old)
        )
        factor: Floats = above / below * old_below / old_above
        return factor

    drops = np.arange(new.shape[1])
    with np.errstate(all="ignore"):
        value = float(statistic(drops))
    if len(drops) < 2 or not np.isfinite(value):
        return Estimate(value if np.isfinite(value) else np.nan, np.nan, np.nan)
    return _with_interval(value, [drops], statistic)


def _with_interval(
    value: float, samples: list[NDArray[np.int64]], statistic: Callable[..., Floats]
) -> Estimate:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        interval = stats.bootstrap(
            samples, statistic, vectorized=True, batch=200, method="percentile", rng=0
        ).confidence_interval
    low, high = interval if np.isfinite(interval).all() else (np.nan, np.nan)
    return Estimate(value, float(low), float(high))


def jain_index(throughput: Floats) -> float:
    """Return (Σx)² / (U·Σx²) over the last axis, averaged over the drops that served anyone."""
    served = throughput[throughput.any(axis=-1)]
    if not served.size:
        return np.nan
    return float((served.mean(axis=-1) ** 2 / (served**2).mean(axis=-1)).mean())
