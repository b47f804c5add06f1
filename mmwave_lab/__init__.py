"""Experiments on mmwave-gym: evaluation, statistics, reports and the paper's studies."""

from typing import TYPE_CHECKING

from mmwave_gym import lazy

if TYPE_CHECKING:
    from mmwave_lab.evaluation.entry import Entry
    from mmwave_lab.evaluation.evaluator import evaluate
    from mmwave_lab.results.result import Result

__all__ = ["Entry", "Result", "evaluate"]

__getattr__ = lazy.exports(
    __name__,
    {"Entry": "evaluation.entry", "evaluate": "evaluation.evaluator", "Result": "results.result"},
)
