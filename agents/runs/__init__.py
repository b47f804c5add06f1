"""What a run keeps on disk, and where the shipped ones are. Only `tensors` needs torch."""

from agents.runs.record import Run
from agents.runs.shipped import OPEN, PRETRAINED, SHIPPED, shipped_folder

__all__ = ["OPEN", "PRETRAINED", "SHIPPED", "Run", "shipped_folder"]
