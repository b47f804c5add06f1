"""Experiments on mmwave-gym: evaluation, statistics, reports and the paper's studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mmwave_lab.evaluation import evaluate
    from mmwave_lab.results import Result

__all__ = ["Result", "evaluate"]

# Imported on first use, so that --help does not load the kernels.
_HOMES = {"evaluate": "evaluation", "Result": "results"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
