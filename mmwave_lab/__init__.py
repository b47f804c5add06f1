"""Experiments on mmwave-gym: evaluation, statistics, reports and the paper's studies."""

from typing import TYPE_CHECKING

from mmwave_gym import lazy

if TYPE_CHECKING:
    from mmwave_lab.experiments.benchmark import benchmark
    from mmwave_lab.experiments.evaluate import evaluate
    from mmwave_lab.experiments.replay import replay
    from mmwave_lab.experiments.sweep import sweep
    from mmwave_lab.policies.entry import Entry
    from mmwave_lab.results.result import Result
    from mmwave_lab.results.sweep import Sweep

__all__ = ["Entry", "Result", "Sweep", "benchmark", "evaluate", "replay", "sweep"]

__getattr__ = lazy.exports(
    __name__,
    {
        "Entry": "policies.entry",
        "benchmark": "experiments.benchmark",
        "evaluate": "experiments.evaluate",
        "replay": "experiments.replay",
        "sweep": "experiments.sweep",
        "Result": "results.result",
        "Sweep": "results.sweep",
    },
)
