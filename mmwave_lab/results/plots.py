"""An evaluation as a picture."""

from pathlib import Path

from matplotlib.figure import Figure

from mmwave_gym import checks, files
from mmwave_lab.results.scores import Comparison
from mmwave_lab.results.tables import describe_cell, shown_name

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def picture_format(path: Path) -> str:
    """Return the format that a file's name asks for."""
    return checks.choice(f"The ending of {path.name}", path.suffix[1:], FORMATS)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure atomically."""
    kind = picture_format(path)
    with files.atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=110)


def draw_result(result: Comparison) -> Figure:
    """Draw the ratios with their intervals, beside the CDF of UE throughput."""
    figure = Figure(figsize=(11, max(4.2, 1.5 + 0.3 * len(result.policies))), layout="constrained")
    ratios, rates = figure.subplots(1, 2)
    names, curves = [], {}
    for place, (name, scores) in enumerate(result.policies.items()):
        label = shown_name(name, scores)
        names.append(label if len(label) <= 45 else f"{label[:20]}…{label[-24:]}")
        ratio, colour = result.summaries[name].ratio_to_heuristic, f"C{place}"
        ratios.plot([ratio.low, ratio.high], [place, place], "|-", color=colour, markersize=10)
        face = colour if scores.achievable else "white"
        ratios.plot(ratio.value, place, "o", color=colour, markerfacecolor=face, markersize=5)
        if not scores.is_bound:
            style = ("-" if place < 10 else "-.") if scores.achievable else "--"
            curves[rates.ecdf(scores.throughput.ravel(), color=colour, linestyle=style)] = names[-1]
    ratios.axvline(1, color="grey", linewidth=0.8)
    # Names are the user's text, so a dollar sign in one must not start a formula.
    ratios.set_yticks(range(len(names)), names, parse_math=False)
    ratios.set(xlabel="GM over the heuristic's, with 95% interval", ylim=(len(names) - 0.5, -0.5))
    rates.set(xlabel="UE throughput (Mbit/s)", ylabel="Share of UEs at or below", xlim=(0, None))
    if curves:
        for text in rates.legend(
            list(curves), list(curves.values()), loc="lower right"
        ).get_texts():
            text.set_parse_math(False)
    for axes in (ratios, rates):
        axes.grid(alpha=0.3)
    note = "" if all(each.achievable for each in result.policies.values()) else "; * not achievable"
    title = f"{describe_cell(result.config)}; {len(result.seeds)} drops{note}"
    figure.suptitle(title, fontsize=10, wrap=True)
    return figure
