"""Confidence intervals, and the summary figures of a policy."""

import warnings
from collections.abc import Callable, Mapping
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

    The interval is a percentile bootstrap. It resamples the drops, the same ones for `reference`,
    and the agents too where there are several.
    """
    table = np.atleast_2d(scores)
    below = np.ones((1, table.shape[1])) if reference is None else np.atleast_2d(reference)

    def statistic(drops: NDArray[np.int64], *agents: NDArray[np.int64], axis: int = -1) -> Floats:
        drawn = iter(agents)
        means = [_mean(x, drops, next(drawn) if len(x) > 1 else None) for x in (table, below)]
        return means[0] / means[1]

    if not below.any():
        return Estimate(np.nan, np.nan, np.nan)
    samples = [np.arange(size) for size in (*table.shape[::-1], len(below)) if size > 1]
    value = float(table.mean() / below.mean())
    if table.shape[1] < 2:
        return Estimate(value, np.nan, np.nan)
    return _with_interval(value, samples, statistic)


def _mean(table: Floats, drops: NDArray[np.int64], agents: NDArray[np.int64] | None) -> Floats:
    """Return the mean of table [agents, drops] in each resample."""
    means = table[:, drops].mean(axis=-1)
    if agents is not None:
        means = np.take_along_axis(means, agents.T, axis=0)
    mean: Floats = means.mean(axis=0)
    return mean


def capacity(satisfied: Mapping[int, NDArray[np.bool_]]) -> Estimate:
    """Estimate the most UEs at which 90% are satisfied, among those tried, or 0 if at none.

    `satisfied` is [agents, drops, UEs of all sites] for each number of UEs, on the same seeds.
    """
    shares = {n_ues: each.mean(axis=-1) for n_ues, each in satisfied.items()}
    n_agents, n_drops = next(iter(shares.values())).shape

    def statistic(drops: NDArray[np.int64], *agents: NDArray[np.int64], axis: int = -1) -> Floats:
        drawn = agents[0] if agents else None
        passed = [n * (_mean(each, drops, drawn) >= 0.9 - 1e-9) for n, each in shares.items()]
        most: Floats = np.max(passed, axis=0).astype(float)
        return most

    value = float(statistic(np.arange(n_drops)))
    if n_drops < 2:
        return Estimate(value, np.nan, np.nan)
    samples = [np.arange(size) for size in (n_drops, n_agents) if size > 1]
    _, low, high = _with_interval(value, samples, statistic)
    # A percentile can fall between two of the numbers that were tried.
    low = max(n for n in (0, *shares) if n <= low)
    return Estimate(value, low, min(n for n in (0, *shares) if n >= high))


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
