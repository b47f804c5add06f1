"""A picture of one cell: its beams from above, its grid of RBLs, and its UEs' rates and queues."""

from typing import Any, NamedTuple

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import Config
from mmwave_gym.envs.drawing.scene import BLOCKED_DB, Scene
from mmwave_gym.radio.codebook import array_response

_BEAM_COLOURS = to_rgba_array(
    [f"tab:{name}" for name in ("blue", "orange", "green", "red", "purple", "brown", "pink")]
    + ["tab:cyan", "tab:olive", "navy", "darkgreen", "magenta"]
)
_IDLE = to_rgba("0.78")
_ALARM = "#e00000"
_PATTERN_RANGE_DB = 15
_MAX_LABELS, _MAX_ROWS = 32, 12  # The most numbers that can be read across a panel, and down it.


def draw_cell(figure: Figure, scene: Scene) -> None:
    """Draw the beams, the grid of RBLs and the bars."""
    _draw_beams(figure, scene)
    _draw_grid(figure, scene)
    _draw_bars(figure, scene)


def _colours(streams: Ints) -> Floats:
    return np.where(streams[:, None] < 0, _IDLE, _BEAM_COLOURS[streams % len(_BEAM_COLOURS)])


def _point(radius: Any, angle: Any) -> tuple[Any, Any]:
    return radius * np.cos(angle), radius * np.sin(angle)


def _draw_beams(figure: Figure, scene: Scene) -> None:
    """Draw half a disc of radius 1: a linear array cannot tell its front from its back."""
    axes = figure.add_axes((0.0, 0.1, 0.37, 0.8), xlim=(-0.37, 1.33), ylim=(-1.1, 1.1))
    axes.set(aspect="equal", title="The chosen beams, from above")
    axes.set_axis_off()
    angles = np.linspace(-np.pi / 2, np.pi / 2, 1441)
    radius, sine, rings, note = _places(scene)
    for ring, label in zip((1 / 3, 2 / 3, 1), rings, strict=True):
        axes.plot(*_point(ring, np.r_[angles, angles[0]]), color="0.85", lw=0.8, zorder=0)
        axes.text(-0.06, -ring, label, ha="right", va="center", size=8, color="0.4")

    lobes = [
        np.column_stack(_point(np.r_[0, pattern], np.r_[0, angles]))
        for pattern in _patterns(scene, np.sin(angles))
    ]
    colours, last_label = _colours(np.arange(len(lobes))), -np.inf
    axes.add_collection(PolyCollection(lobes, color=colours, alpha=0.35, lw=0.8))
    for beam, colour in zip(scene.beams, colours, strict=True):
        angle = np.arcsin(_sector_sine(beam, scene.config))
        if angle - last_label > 0.055:  # Any nearer, and the two numbers would overlap.
            last_label = angle
            style = {"ha": "center", "va": "center", "size": 8, "weight": "bold", "color": colour}
            axes.text(*_point(1.09, angle), str(beam), **style)

    few = scene.config.n_ues <= _MAX_LABELS
    x, y = _point(radius, np.arcsin(sine))
    order = np.argsort(scene.stream_of >= 0, kind="stable")  # The served UEs go on top.
    sizes = 150 if few else np.where(scene.stream_of[order] < 0, 6, 40)
    colours = _colours(scene.stream_of[order])
    axes.scatter(x[order], y[order], sizes, colours, edgecolors="white", lw=0.6 * few, zorder=3)
    if (blocked := scene.loss_db > BLOCKED_DB).any():
        circle: Any = {"facecolors": "none", "edgecolors": "black", "lw": 2, "zorder": 4}
        axes.scatter(x[blocked], y[blocked], 230 if few else 60, **circle)
        worst = f"up to {scene.loss_db.max():.0f} dB"
        axes.text(-0.33, 0.92, f"Black ring:\nblocked,\n{worst}", va="top", size=8, weight="bold")
    shown = np.zeros((0, 2))
    for ue in order[::-1] if few else ():
        if (np.hypot(*(shown - (x[ue], y[ue])).T) > 0.06).all():  # Skip a hidden UE's number.
            ink = "black" if scene.stream_of[ue] < 0 else "white"
            axes.text(x[ue], y[ue], str(ue), ha="center", va="center_baseline", size=7, color=ink)
        shown = np.vstack([shown, (x[ue], y[ue])])
    axes.plot(0, 0, "k>", ms=9)
    axes.text(-0.06, 0, "Base\nstation", ha="right", va="center")

    keys = {"User (UE) served, in its beam's colour": _BEAM_COLOURS[0], "Waiting": _IDLE}
    dots = [Line2D([], [], ls="", marker="o", color=c, label=label) for label, c in keys.items()]
    spacing: dict[str, Any] = {"handletextpad": 0, "columnspacing": 0.8, "fontsize": 8}
    figure.legend(handles=dots, loc=(0.008, 0.062), ncols=2, frameon=False, **spacing)
    figure.text(0.02, 0.015, note, size=8, color="0.4")


def _sector_sine(beam: Any, config: Config) -> Any:
    return (2 * beam + 1) / config.n_bs_beams - 1


def _places(scene: Scene) -> tuple[Floats, Floats, list[str], str]:
    """Return each UE's radius and sine, the labels of the three rings, and what they mean."""
    config, drop = scene.config, scene.drop
    first_links = np.arange(config.n_ues) * config.beam_pairs
    beam = drop.pairs[first_links, 0]
    # A UE's paths leave in many directions. The strongest may miss its best beam, or be unknown.
    centre, strongest = _sector_sine(beam, config), drop.position[:, 1]
    sine = np.where(np.abs(strongest - centre) < 1 / config.n_bs_beams, strongest, centre)
    if not np.isnan(drop.position).any():
        rings = [f"{round(config.radius_m * ring / 3, 1):,g} m" for ring in (1, 2, 3)]
        note = "A UE is drawn on its best beam, at its distance.\nThe rim has the beams' numbers."
        return drop.position[:, 0] / config.radius_m, sine, rings, note
    snr_db = 10 * np.log10(np.maximum(drop.codebook_gain[first_links, beam], 1))
    note = "Places are unknown: a UE is drawn on its best beam,\nby mean SNR."
    if scene.codebook is None:
        note += " Beams are in codebook order."
    return np.maximum(1 - snr_db / 75, 0.1), sine, ["50 dB", "25 dB", "0 dB"], note


def _patterns(scene: Scene, sines: Floats) -> Floats:
    """Return the chosen beams' gains [streams, sines] in dB, scaled from 0 to 1 at the peak."""
    if scene.codebook is None:  # An unknown array: a plain wedge for each beam.
        off_centre = np.abs(sines - _sector_sine(scene.beams[:, None], scene.config))
        return np.where(off_centre <= 1 / scene.config.n_bs_beams, 1.0, 0.0)
    responses = array_response(sines, scene.config.n_bs_antennas)
    gain = np.abs(scene.codebook[scene.beams] @ responses.conj().T) ** 2
    relative = np.maximum(gain / gain.max(axis=1, keepdims=True), 1e-30)
    scaled: Floats = np.maximum(1 + 10 * np.log10(relative) / _PATTERN_RANGE_DB, 0)
    return scaled


def _draw_grid(figure: Figure, scene: Scene) -> None:
    axes = figure.add_axes((0.455, 0.565, 0.465, 0.325), facecolor="0.93")
    (n_streams, n_rbls), n_levels = scene.mcs.shape, len(scene.config.mcs_efficiencies)
    numbered = n_rbls <= _MAX_LABELS and n_streams <= _MAX_ROWS and scene.config.n_ues <= 1000
    shades = matplotlib.colormaps["viridis"].resampled(n_levels)
    image = axes.imshow(
        np.ma.masked_equal(scene.mcs if n_streams else np.zeros((1, n_rbls)), 0),
        cmap=shades,
        norm=Normalize(0.5, n_levels + 0.5),
        aspect="auto",
        interpolation="nearest",
    )
    bar = figure.colorbar(image, cax=figure.add_axes((0.93, 0.565, 0.012, 0.325)))
    bar.set_label("MCS (higher is faster)")
    bar.set_ticks(sorted({1, (1 + n_levels) // 2, n_levels}))
    keys = "number: to which UE; " if numbered else ""
    keys += "" if scene.config.knows_truth else "red ×: failed; "
    axes.set_title(f"What was sent  ({keys}grey: nothing)")
    at_stream, at_rbl = np.nonzero(scene.failed)
    # Above the number where there is one, so that both can be read.
    axes.scatter(at_rbl, at_stream + 0.3 * numbered, 22, _ALARM, marker="x", lw=1.5)
    axes.set_xlabel("Reporting block (RBL) across the band")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    rows = np.arange(0, n_streams, 1 + max(n_streams - 1, 0) // _MAX_ROWS)
    axes.set_yticks(rows, [f"beam {beam}" for beam in scene.beams[rows]], weight="bold")
    for label, colour in zip(axes.get_yticklabels(), _colours(rows), strict=True):
        label.set_color(tuple(colour))
    axes.set_ylim(-0.5, max(n_streams, 1) - 0.5)  # Upwards, as the beams lie in the cell.
    if numbered:
        size = 7 if scene.config.n_ues <= 100 else 5.5
        for stream, rbl in np.argwhere(scene.mcs):
            ink = "black" if scene.mcs[stream, rbl] > 0.6 * n_levels else "white"
            ue = str(scene.ue[stream, rbl])
            axes.text(rbl, stream, ue, ha="center", va="center_baseline", size=size, color=ink)


def _draw_bars(figure: Figure, scene: Scene) -> None:
    """Draw the average rates, and beside them the queues and the reports' ages where they vary."""
    config, served = scene.config, scene.stream_of >= 0
    ues, colours = np.arange(config.n_ues), _colours(scene.stream_of)
    title = "Each UE's moving average rate  (coloured: served just now)"
    panels = [_Bars(title, "UE", "Mbit/s", ues, scene.average_rate, colours, served)]
    if config.has_traffic:
        inks = np.where(scene.urgent[:, None], to_rgba(_ALARM), to_rgba("0.45"))
        title = "Queues  (red: last chance)"
        panels.append(_Bars(title, "UE", "Mbit", ues, scene.backlog_mbit, inks, scene.urgent))
    if config.sounding == "in-use":
        beams, stale = (
            scene.drop.beams[: len(scene.report_age)],
            scene.report_age > config.report_delay,
        )
        inks = np.where(stale[:, None], to_rgba("tan"), to_rgba("0.25"))
        title = "Reports  (tan: stale)"
        panels.append(
            _Bars(title, "Beam", "Age in mega blocks", beams, scene.report_age, inks, ~stale)
        )
    if len(panels) > 1:
        panels[0] = panels[0]._replace(title="Moving average rates")
    step = 0.585 / len(panels)
    for place, bars in enumerate(panels):
        axes = figure.add_axes((0.455 + place * step, 0.09, step - 0.06, 0.315))
        _draw_panel(axes, bars, len(panels))


class _Bars(NamedTuple):
    title: str
    x_label: str
    y_label: str
    numbers: Ints  # each bar's label
    heights: NDArray[Any]
    colours: Floats
    on_top: NDArray[np.bool_]  # where bars are so many that they overlap


def _draw_panel(axes: Axes, bars: _Bars, n_panels: int) -> None:
    count, heights = len(bars.heights), bars.heights
    if count <= _MAX_LABELS:
        axes.bar(range(count), heights, color=bars.colours)
        shown = np.arange(0, count, 1 + (count * (2 * n_panels - 1) - 1) // _MAX_LABELS)
        axes.set_xticks(
            shown, map(str, bars.numbers[shown]), size=9 if count * n_panels <= 20 else 7
        )
    else:  # One collection draws a thousand bars quickly.
        order = np.argsort(bars.on_top, kind="stable")
        width = max(270 / count / n_panels, 1)
        axes.vlines(order, 0, heights[order], bars.colours[order].tolist(), lw=width)
        if (bars.numbers != np.arange(count)).any():
            axes.set_xticks([])
    # A top of 1, 2 or 5 times a power of ten moves seldom, which keeps a video calm.
    highest = heights.max() or 1
    tops = 10 ** np.floor(np.log10(highest)) * np.array([2, 5, 10, 20])
    margin = max(0.6, 3 - count / 2, count / 100)
    axes.set(xlim=(-margin, count - 1 + margin), ylim=(0, tops[tops > highest][0]))
    axes.set(xlabel=bars.x_label, ylabel=bars.y_label, title=bars.title)
    axes.spines[["top", "right"]].set_visible(False)
