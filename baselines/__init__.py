"""Schedulers that do not learn: the paper's, the optimum of a mega block, and a bound on any."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config, check_config

if TYPE_CHECKING:
    from baselines.scheduler import Baseline

__all__ = ["NAMES", "make"]

# Imported on first use, so that listing the names does not load Numba.
_CLASSES = {
    "random": "beam_choosers.RandomBeams",
    "round-robin": "round_robin.RoundRobin",
    "heuristic": "beam_choosers.Heuristic",
    "best-beams": "beam_choosers.BestBeams",
    "greedy": "greedy.Greedy",
    "greedy-forecast": "greedy.GreedyForecast",
    "least-power": "least_power.LeastPower",
    "sticky": "sticky.Sticky",
    "predictive": "predictive.Predictive",
    "predictive-tuned": "predictive.PredictiveTuned",
    "frame-aware": "frame_aware.FrameAware",
    "frame-search": "frame_search.FrameSearch",
    "frame-robust": "frame_robust.FrameRobust",
    "proportional-fair": "beam_choosers.ProportionalFair",
    "m-lwdf": "beam_choosers.MLwdf",
    "max-weight": "beam_choosers.MaxWeight",
    "coordinated-beams": "coordinated.CoordinatedBeams",
    "coordinated": "coordinated.Coordinated",
    "common-plan": "coordinated.CommonPlan",
    "priced": "priced.Priced",
    "priced-plan": "priced.PricedPlan",
    "offline": "offline.Offline",
    "offline-equal": "offline.OfflineEqual",
    "offline-water-filling": "offline.OfflineWaterFilling",
    "offline-unweighted": "offline.OfflineUnweighted",
    "optimal": "optimal.Optimal",
    "isolated": "coordinated.Isolated",
    "exact-knowledge": "beam_choosers.ExactKnowledge",
    "offline-upper": "relaxations.OfflineUpper",
    "offline-no-conb": "relaxations.OfflineNoConB",
    "bound": "bound.Bound",
}
NAMES = tuple(_CLASSES)


def class_of(name: str) -> "type[Baseline]":
    """Return the class of one of `NAMES`, whose traits say what it is."""
    module, _, kind = _CLASSES[checks.choice("name", name, NAMES)].partition(".")
    found: type[Baseline] = getattr(import_module(f"{__name__}.{module}"), kind)
    return found


def make(name: str, config: Config | None = None, *, solver: str = "search") -> Any:
    """Return a scheduler, with `reset(seed)` and `schedule(block)`.

    `priced` and the two `coordinated` rules have `schedule_sites(blocks)` in its place. No BS
    achieves the last five names. Of those, the two relaxations have `throughput(block)`, and the
    other three are for `mmwave_lab.evaluate`, which has the truth.

    Args:
        name: One of `NAMES`.
        config: Its K, precoder, inner layers and MCS table are used. Sizes come from each block.
        solver: For the paper's offline optimum, "search" or the far slower "lp".
    """
    scheduler = class_of(name)(Config() if config is None else check_config(config))
    if checks.choice("solver", solver, ("search", "lp")) == "lp":
        if not scheduler.has_lp:
            raise InputError(f"solver must be 'search' for {name}, which has no LP, not 'lp'.")
        scheduler.use_lp = True
    return scheduler
