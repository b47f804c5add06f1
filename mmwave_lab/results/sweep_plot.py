"""Curves with intervals, for one column of a paper. Marks and dashes tell them apart in grey."""

from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from mmwave_lab.results.plots import PaperFigure, drawable
from mmwave_lab.results.statistics import Estimate

COLUMN_INCHES = 3.5
_STYLE: dict[Any, Any] = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7.5}
# The Okabe-Ito colours, which readers with colour blindness can tell apart.
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MARKS = "os^Dv<>PXph"
_DASHES = ("-", "--", "-.", ":")
_UNITS = {
    "dbm_per_hz": "dBm/Hz",
    "per_m": "1/m",
    "kmh": "km/h",
    "mbps": "Mbit/s",
    "deg": "degrees",
    **{x.lower(): x for x in ("dB", "dBm", "Hz", "MHz", "GHz", "Mbit", "ms", "ns", "m")},
}
_NAMES = {
    "report_delay": "Report delay (mega blocks)",
    "report_noise": "Report noise (over the receiver's)",
    "window": "Window (mega blocks)",
    "n_blocks": "Mega blocks in a drop",
    "load_mbps": "Load of each UE (Mbit/s)",
}
_WORDS = {"n": "number of", "ues": "UEs", "rbls": "RBLs"}
_WORDS |= {word: word.upper() for word in ("ue", "bs", "rf", "rbl", "los", "tx")}


class Panel(NamedTuple):
    """One pair of axes."""

    label: str
    title: str
    curves: list[list[Estimate]]  # [policies, values]
    level: float | None  # of a line to compare with


def axis_label(field: str) -> str:
    """Return a field of the Config in words, with its unit."""
    ending = next((ending for ending in _UNITS if field.endswith(f"_{ending}")), "")
    text = " ".join(_WORDS.get(x, x) for x in field.removesuffix(f"_{ending}").split("_"))
    return _NAMES.get(field, text[0].upper() + text[1:] + (ending and f" ({_UNITS[ending]})"))


def draw_curves(
    field: str, values: list[Any], names: list[str], panels: list[Panel], note: str
) -> Figure:
    """Draw the panels one below another, against the values of a field."""
    is_number = not isinstance(values[0], str | bool)
    x = np.array(values, float) if is_number else np.arange(len(values), dtype=float)
    order, names = np.argsort(x), [drawable(name, 40) for name in names]
    n_columns = 2 if max(map(len, names)) <= 22 else 1
    legend_lines = -(-sum(len(name.splitlines()) for name in names) // n_columns)
    with matplotlib.style.context(["default", _STYLE]):
        size = COLUMN_INCHES, 0.65 + 0.16 * legend_lines + 1.65 * len(panels)
        figure = PaperFigure(figsize=size, layout="constrained")
        all_axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, panel in zip(all_axes, panels, strict=True):
            handles = []
            for number, curve in enumerate(panel.curves):
                value, low, high = np.array(curve)[order].T
                # Words have no values between them, so their marks stand side by side, unjoined.
                at = x[order] + (not is_number) * 0.6 * ((number + 0.5) / len(names) - 0.5)
                colour = _COLOURS[number % len(_COLOURS)]
                axes.vlines(at, low, high, colour, lw=0.8)
                axes.plot([*at, *at], [*low, *high], "_", color=colour, ms=4, mew=0.8)
                handles += axes.plot(
                    at,
                    value,
                    color=colour,
                    ls=_DASHES[number % len(_DASHES)] if is_number else "",
                    marker=_MARKS[number % len(_MARKS)],
                    markerfacecolor="none" if number % 2 else colour,
                    markersize=5 if number % 2 else 3.5,
                    lw=1,
                )
            if panel.level is not None:
                axes.axhline(panel.level, color="0.5", lw=0.6, zorder=0)
            axes.set_ylabel(panel.label, parse_math=False)
            axes.set_title(panel.title)
            axes.grid(alpha=0.3)
        if is_number and x.min() > 0 and x.max() / x.min() >= 20:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        gaps = np.diff(np.log(x[order]) if axes.get_xscale() == "log" else x[order])
        if not is_number:
            axes.set_xticks(x, [drawable(str(value), 44 // min(len(x), 6)) for value in values])
        elif (gaps >= gaps.sum() / 12).all():
            axes.set_xticks(x, [f"{value:g}" for value in x])
        axes.set_xlabel(axis_label(field))
        place: Any = "outside upper center"
        legend = figure.legend(handles, names, loc=place, ncols=n_columns, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        figure.supxlabel(note, size=7, color="0.3")
    return figure
