"""A study as a picture."""

import numpy as np
from matplotlib.figure import Figure

from mmwave_lab.paper.claims import GM, MILLISECONDS, Measured
from mmwave_lab.paper.studies import Study
from mmwave_lab.players import UNACHIEVABLE
from mmwave_lab.statistics import estimate

_AXES = {"n_rf_chains": "RF chains, K", "n_ues": "UEs, U"}
_MEASURES = {GM: "Mean GM (Mbit/s)", MILLISECONDS: "Time for a mega block (ms)"}


def draw_study(study: Study, measured: Measured, n_blocks: int) -> Figure:
    """Draw each curve with its 95% band. Dashes mark what no schedule achieves."""
    measures = [GM, MILLISECONDS] if study.with_times else [GM]
    figure = Figure(figsize=(1.5 + 5 * len(measures), 4.6), layout="constrained")
    for measure, axes in zip(
        measures, figure.subplots(1, len(measures), squeeze=False)[0], strict=True
    ):
        colour, ticks = -1, set()
        for label, curve in study.curves.items():
            relaxed = curve[0].policy in UNACHIEVABLE
            colour += not relaxed  # A relaxation shares the colour of the curve before it.
            x = [getattr(point, study.axis) for point in curve]
            mean, low, high = np.transpose([estimate(measured[point][measure]) for point in curve])
            style = "osD^v<"[colour % 6] + ("--" if relaxed else "-")
            name = label + " (not achievable)" * relaxed
            axes.plot(x, mean, style, color=f"C{colour}", label=name, markersize=4)
            axes.fill_between(x, low, high, color=f"C{colour}", alpha=0.12, linewidth=0)
            ticks.update(x)
        axes.set(xlabel=_AXES[study.axis], ylabel=_MEASURES[measure], xticks=sorted(ticks))
        axes.grid(alpha=0.3)
        if measure == GM:
            axes.set_ylim(bottom=0)
            axes.legend(fontsize=9)
        else:
            axes.set_yscale("log")
    counts = {p.offline: measured[p].shape[1] for curve in study.curves.values() for p in curve}
    drops = (
        f"{counts[False]} drops ({counts[True]} offline)"
        if False in counts
        else f"{counts[True]} drops"
    )
    note = f"{drops} of {n_blocks} mega blocks; bands are 95% intervals"
    figure.suptitle(f"{study.title}\n{note}", fontsize=10)
    return figure
