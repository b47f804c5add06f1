"""A picture of several sites: whom each one serves, whom it disturbs, and how its UEs fare."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mmwave_gym.envs.drawing.scene import BLOCKED_DB, NetworkScene

_COLOURS = to_rgba_array(
    [f"tab:{name}" for name in ("blue", "orange", "green", "purple", "brown", "pink", "cyan")]
)
_ALARM = "#e00000"
_LOUD_DB = 5.0  # Weaker interference is not drawn.


def draw_network(figure: Figure, scene: NetworkScene) -> None:
    """Draw the map, and beside it each site's throughput and failures."""
    colours, numbers = (
        _COLOURS[np.arange(len(scene.sites)) % len(_COLOURS)],
        range(len(scene.sites)),
    )
    _draw_map(figure, scene, colours)
    failed = [each.failed.sum() / max((each.mcs > 0).sum(), 1) for each in scene.cells]
    rates = [each.average_rate.mean() for each in scene.cells]
    top, bottom = (figure.add_axes((0.66, y, 0.32, 0.31)) for y in (0.56, 0.1))
    top.bar(numbers, rates, color=colours)
    step = 10 ** np.floor(np.log10(max(rates)))  # A round top keeps a video calm.
    top.set(title="Moving average rate, over a site's UEs", ylabel="Mbit/s")
    top.set_ylim(0, step * (max(rates) // step + 1))
    bottom.bar(numbers, failed, color=colours)
    bottom.set(title="Streams that failed just now", ylim=(0, 1))
    bottom.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in top, bottom:
        axes.set_xlabel("Site")
        axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
        axes.spines[["top", "right"]].set_visible(False)


def _draw_map(figure: Figure, scene: NetworkScene, colours: np.ndarray) -> None:
    axes = figure.add_axes((0.06, 0.09, 0.4, 0.8), aspect="equal", xlabel="Metres")
    reach = 1.03 * scene.cells[0].config.radius_m
    low, high = scene.sites.min(axis=0) - reach, scene.sites.max(axis=0) + reach
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title="The network from above")
    axes.spines[["top", "right"]].set_visible(False)
    ues = np.arange(scene.places.shape[1])
    served = np.array([np.isin(ues, each.ue[each.mcs > 0]) for each in scene.cells])
    site, ue = served.nonzero()
    beams = np.stack([scene.sites[site], scene.places[site, ue]], axis=1)
    axes.add_collection(LineCollection(list(beams), colors=colours[site], lw=2, zorder=2))
    heard_db = 10 * np.log10(np.maximum(scene.heard, 1e-9)) * served[..., None]
    site, ue, other = loud = (heard_db > _LOUD_DB).nonzero()
    strays = np.stack([scene.sites[other], scene.places[site, ue]], axis=1)
    style = {"colors": _ALARM, "linestyles": "--", "alpha": 0.7, "zorder": 1}
    axes.add_collection(LineCollection(list(strays), lw=heard_db[loud] / 15, **style))  # type: ignore[arg-type]
    for number, (colour, places) in enumerate(zip(colours, scene.places, strict=True)):
        faces = np.where(served[number, :, None], colour, 1.0)
        (x, y), (xs, ys) = scene.sites[number], places.T
        axes.scatter(xs, ys, 22, faces, edgecolors=[colour], lw=0.8, zorder=3)
        axes.scatter(x, y, 150, [colour], marker="s", edgecolors="k", zorder=4)
        axes.text(x, y, str(number), c="w", ha="center", va="center_baseline", zorder=5)
    keys: dict[str, dict[str, str]] = {
        "Site": {"ls": "", "marker": "s"},
        "UE served": {"ls": "", "marker": "o"},
        "UE waiting": {"ls": "", "marker": "o", "mfc": "white"},
        "Beam, drawn\nto its UEs": {},
        f"Interference,\n{_LOUD_DB:g} dB or more\nover the noise": {"ls": "--", "color": _ALARM},
    }
    if (blocked := np.array([each.loss_db > BLOCKED_DB for each in scene.cells])).any():
        xs, ys = scene.places[blocked].T
        axes.scatter(xs, ys, 70, facecolors="none", edgecolors="k", lw=1.3, zorder=3)
        keys["UE blocked"] = {"ls": "", "marker": "o", "mfc": "none", "mec": "k", "ms": "9"}
    lines = [Line2D([], [], label=x, **{"color": "0.3"} | each) for x, each in keys.items()]  # type: ignore[arg-type]
    figure.legend(handles=lines, loc=(0.47, 0.35), frameon=False, fontsize=8, labelspacing=1)
