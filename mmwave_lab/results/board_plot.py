"""A benchmark as a picture."""

import math
from collections.abc import Collection

from matplotlib.figure import Figure

from mmwave_lab.results.board import Board
from mmwave_lab.results.plots import draw_ratio, shortened


def draw_board(board: Board, own: Collection[str]) -> Figure:
    """Draw each task's ratios to the heuristic. The policies in `own` stand out."""
    tasks = board.tasks
    n_columns = min(len(tasks), 3) if len(tasks) != 4 else 2
    n_rows = math.ceil(len(tasks) / n_columns)
    longest = max(sum(entry.task == task for entry in board.entries) for task in tasks)
    size = max(4.3 * n_columns, 6.5), 0.9 + n_rows * (0.7 + 0.26 * longest)
    figure = Figure(figsize=size, layout="constrained")
    for number, task in enumerate(tasks, 1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        entries = [entry for entry in board.entries if entry.task == task]
        for place, entry in enumerate(entries):
            if entry.result is None or entry.ratio is None:
                across = axes.get_yaxis_transform()
                axes.text(0.02, place, "left out", transform=across, va="center", color="0.5")
            else:
                achievable = entry.result.policies[entry.policy].achievable
                draw_ratio(
                    axes, place, entry.ratio, "C3" if entry.policy in own else "C0", achievable
                )
        names = [shortened(entry.name, 28) for entry in entries]
        axes.set_yticks(range(len(names)), names, parse_math=False)
        axes.set(title=task, ylim=(len(names) - 0.5, -0.5))
        axes.axvline(1, color="grey", linewidth=0.8)
        axes.grid(alpha=0.3)
    marked = any(entry.name.endswith(" *") for entry in board.entries)
    figure.supxlabel(
        "Score over the heuristic's, with 95% interval" + "; * not achievable" * marked, size=10
    )
    figure.suptitle(board.origin, size=10, wrap=True)
    return figure
