"""Experiments on mmwave-gym: evaluation, statistics, reports and the paper's studies."""

from typing import TYPE_CHECKING

from mmwave_gym import lazy

if TYPE_CHECKING:
    from mmwave_lab.evaluation.entry import Entry
    from mmwave_lab.evaluation.evaluator import evaluate
    from mmwave_lab.evaluation.replays import replay
    from mmwave_lab.evaluation.sweeps import sweep
    from mmwave_lab.results.result import Result
    from mmwave_lab.results.sweep import Sweep

__all__ = ["Entry", "Result", "Sweep", "evaluate", "replay", "sweep"]

__getattr__ = lazy.exports(
    __name__,
    {
        "Entry": "evaluation.entry",
        "evaluate": "evaluation.evaluator",
        "replay": "evaluation.replays",
        "sweep": "evaluation.sweeps",
        "Result": "results.result",
        "Sweep": "results.sweep",
    },
)
