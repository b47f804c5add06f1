"""Where the first release had `evaluate`."""

from mmwave_lab.experiments.evaluate import evaluate

__all__ = ["evaluate"]
