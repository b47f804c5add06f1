"""A benchmark as a picture."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mmwave_lab.results.plots import PaperFigure, draw_ratio, drawable


def draw_board(board: Any) -> Figure:
    """Draw each task's ratios to the heuristic. The user's policies stand out."""
    tasks = board.tasks
    names = {task: [drawable(row.name, 28) for row in board.rows_of(task)] for task in tasks}
    # In lines of text, and with a gap between the rows.
    heights = {t: np.array([0.6 + len(name.splitlines()) for name in names[t]]) for t in tasks}
    n_columns = min(len(tasks), 3) if len(tasks) != 4 else 2
    n_rows, longest = math.ceil(len(tasks) / n_columns), max(map(sum, heights.values()))
    size = max(4.6 * n_columns, 6.5), 1.1 + n_rows * (0.7 + 0.165 * longest)
    figure = PaperFigure(figsize=size, layout="constrained")
    for number, task in enumerate(tasks, 1):
        axes, ends = figure.add_subplot(n_rows, n_columns, number), heights[task].cumsum()
        places = ends - heights[task] / 2
        for place, height, row in zip(places, heights[task], board.rows_of(task), strict=True):
            if row.scores is None or row.ratio is None:
                across = axes.get_yaxis_transform()
                axes.text(0.02, place, "left out", transform=across, va="center", color="0.5")
                continue
            colour = "C3" if row.policy in board.own else "C0"
            draw_ratio(axes, place, row.ratio, colour, row.scores.achievable)
            if row.track == "open":
                axes.axhspan(place - height / 2, place + height / 2, color="0.92", lw=0, zorder=0)
        axes.set_yticks(places, names[task], parse_math=False)
        axes.set(title=task, ylim=(ends[-1], 0))
        axes.axvline(1, color="grey", linewidth=0.8)
        axes.grid(alpha=0.3)
    marked = any(row.scores and not row.scores.achievable for row in board.rows)
    figure.supxlabel(
        "Score over the heuristic's, with 95% interval\n"
        + "White: the beams track. Grey: the open track."
        + (" * Not achievable." if marked else ""),
        size=10,
    )
    figure.suptitle(board.origin, size=10, wrap=True)
    return figure
