"""An evaluation as a picture."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from mmwave_gym import checks, files
from mmwave_gym.score import drop_score
from mmwave_lab.results.scores import Comparison
from mmwave_lab.results.statistics import Estimate
from mmwave_lab.results.tables import code_point, describe_cell, shown_name, wrapped

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def picture_format(path: Path) -> str:
    """Return the format that a file's name asks for."""
    return checks.choice(f"The ending of {path.name}", path.suffix[1:], FORMATS)


class PaperFigure(Figure):
    """A figure that is saved with TrueType fonts, since publishers refuse those of Type 3."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save it, as Matplotlib does."""
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def picture_bytes(figure: Figure, kind: str, dpi: int) -> bytes:
    """Return a figure's file. With no date in it, the same figure makes the same file."""
    undated: Any = {"metadata": {"CreationDate": None}} if kind == "pdf" else {}
    figure.savefig(file := io.BytesIO(), format=kind, dpi=dpi, **undated)
    return file.getvalue()


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write a figure atomically."""
    files.write_all({path: picture_bytes(figure, picture_format(path), dpi)})


def drawable(name: str, width: int) -> str:
    """Return a name in lines of at most `width` letters. Those that the font lacks are spelt."""
    known = get_font(findfont(FontProperties())).get_charmap()
    name = "".join(letter if ord(letter) in known else code_point(letter) for letter in name)
    return "\n".join(wrapped(name, width))


def reference_name(reference: str | None) -> str:
    """Return whom the ratios are to, for an axis."""
    return "the heuristic" if reference is None else drawable(reference, 22)


def draw_ratio(axes: Axes, place: float, ratio: Estimate, colour: str, achievable: bool) -> None:
    """Draw a dot with its interval, at height `place`. It is hollow if not achievable."""
    axes.plot([ratio.low, ratio.high], [place, place], "|-", color=colour, markersize=10)
    face = colour if achievable else "white"
    axes.plot(ratio.value, place, "o", color=colour, markerfacecolor=face, markersize=5)


def draw_result(result: Comparison) -> Figure:
    """Draw the ratios with their intervals, any failures and delays, and a CDF over the UEs."""
    traffic, services = result.config.has_traffic, result.services.values()
    bars = {}
    if any("failures" in each.counts for each in result.policies.values()):
        bars["Streams failed (%)"] = [100 * each.failure_rate for each in services]
    if traffic:
        bars["Satisfied UEs (%)"] = [100 * each.satisfied_ues for each in services]
        bars["Mean delay (ms)"] = [each.delay_ms for each in services]
    names = [drawable(shown_name(name, each), 45) for name, each in result.policies.items()]
    height = 0.14 + 0.16 * max(len(name.splitlines()) for name in names)
    size = 11 + 1.4 * len(bars), max(4.2, 1.5 + height * len(names))
    figure, widths = PaperFigure(figsize=size, layout="constrained"), [3, *[1] * len(bars), 3]
    ratios, *panels, rates = figure.subplots(1, len(widths), width_ratios=widths)
    places = range(len(result.policies))
    for axes, (label, values) in zip(panels, bars.items(), strict=True):
        axes.barh(places, np.nan_to_num(values), 0.5, color=[f"C{place}" for place in places])
        axes.set(xlabel=label, yticks=[], ylim=(len(places) - 0.5, -0.5), xlim=(0, None))
    curves = {}
    for place, (name, scores) in enumerate(result.policies.items()):
        colour = f"C{place}"
        draw_ratio(ratios, place, result.ratios[name], colour, scores.achievable)
        if not scores.is_bound:
            style = ("-" if place < 10 else "-.") if scores.achievable else "--"
            by_ue = scores.throughput.ravel()
            if traffic:  # Each UE on its own, as if it were a drop.
                by_ue = drop_score(0, {k: n.reshape(-1, 1) for k, n in scores.counts.items()})
            curves[rates.ecdf(by_ue, color=colour, linestyle=style)] = names[place]
    ratios.axvline(1, color="grey", linewidth=0.8)
    # Names are the user's text, so a dollar sign in one must not start a formula.
    ratios.set_yticks(range(len(names)), names, parse_math=False)
    score = "Packets on time" if traffic else "GM"
    label = f"{score} over that of {reference_name(result.reference)}, with 95% interval"
    ratios.set_xlabel(label, parse_math=False)
    ratios.set_ylim(len(names) - 0.5, -0.5)
    rates.set_xlabel("A UE's share of packets on time" if traffic else "UE throughput (Mbit/s)")
    rates.set(ylabel="Share of UEs at or below", xlim=(0, None))
    if curves:
        for text in rates.legend(
            list(curves), list(curves.values()), loc="upper left" if traffic else "lower right"
        ).get_texts():
            text.set_parse_math(False)
    for axes in (ratios, rates):
        axes.grid(alpha=0.3)
    note = "" if all(each.achievable for each in result.policies.values()) else "; * not achievable"
    own = "".join(f", {role}={drawable(x['name'], 200)}" for role, x in result.world.items())
    title = f"{describe_cell(result.config)}{own}; {len(result.seeds)} {result.split} drops{note}"
    figure.suptitle(title.replace("$", r"\$"), fontsize=10, wrap=True)
    return figure
