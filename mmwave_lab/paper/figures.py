"""A study as a picture."""

import numpy as np
from matplotlib.figure import Figure

import baselines
from mmwave_lab.paper.claims import GM, MILLISECONDS, Measured, paired_ratio
from mmwave_lab.paper.studies import Point, Study
from mmwave_lab.results.statistics import Estimate, estimate

_AXES = {"n_rf_chains": "RF chains, K", "n_ues": "UEs, U"}


def draw_study(study: Study, measured: Measured, n_blocks: int, reading: str = "default") -> Figure:
    """Draw mean GM, its paired ratios and perhaps the times. Dashes mark what is not achievable."""
    counts = [measured[point].shape[1] for curve in study.curves.values() for point in curve]
    fewest, most = min(counts), max(counts)

    def mean_gm(point: Point) -> Estimate:
        # Drops differ more than policies do, so curves on different drops could not be compared.
        return estimate(measured[point][GM, :fewest])

    def ratio(point: Point) -> Estimate:
        return paired_ratio(measured, point, point._replace(**study.reference))[0]

    def time(point: Point) -> Estimate:
        return estimate(measured[point][MILLISECONDS])

    panels = {f"Mean GM on {fewest} drops (Mbit/s)": mean_gm, f"GM over {study.versus}": ratio}
    if study.with_times:
        panels["Time for a mega block (ms)"] = time
    figure = Figure(figsize=(4.8 * len(panels), 4.6), layout="constrained")
    for axes, (title, figure_of) in zip(
        figure.subplots(1, len(panels)), panels.items(), strict=True
    ):
        colour, ticks = -1, set()
        for label, curve in study.curves.items():
            relaxed = not baselines.class_of(curve[0].policy).achievable
            colour += not relaxed  # A relaxation shares the colour of the curve before it.
            x = [getattr(point, study.axis) for point in curve]
            mean, low, high = np.transpose([figure_of(point) for point in curve])
            style = "osD^v<"[colour % 6] + ("--" if relaxed else "-")
            name = label + (" (not achievable)" if relaxed else "")
            axes.plot(x, mean, style, color=f"C{colour}", label=name, markersize=4)
            axes.fill_between(x, low, high, color=f"C{colour}", alpha=0.12, linewidth=0)
            ticks.update(x)
        axes.set(xlabel=_AXES[study.axis], ylabel=title, xticks=sorted(ticks))
        axes.set_yscale("log" if figure_of is time else "linear")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylim(bottom=0)
    figure.axes[0].legend(fontsize=8)
    drops = f"{most} drops" + (f" ({fewest} where offline)" if fewest < most else "")
    note = f"{drops} of {n_blocks} mega blocks; bands are 95% intervals, and ratios are paired"
    figure.suptitle(f"{study.title}, {reading} reading\n{note}", fontsize=10)
    return figure
