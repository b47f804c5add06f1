"""How far each of our readings, changed alone, moves each of the paper's claims about GM."""

import textwrap
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mmwave_gym.config import Config
from mmwave_lab.paper.claims import CLAIMS, GM, Claim, Measured, place_of
from mmwave_lab.paper.readings import CHANGES, READINGS, Reading
from mmwave_lab.paper.studies import STUDIES, Point
from mmwave_lab.results.statistics import Estimate, change_of_ratio
from mmwave_lab.results.tables import markdown_table

# The paper seldom says where a ratio peaks. These are the places where it does on 30 drops of our
# default reading. The other claims peak at the end of their sweep, or are flat there.
_PEAKS = {
    "Optimised over equal power, no precoder, largest": 8,
    "Optimised over equal power, ZF, largest": 8,
    "No ConB over ConB, U = 8, largest": 2,
    "No ConB over ConB, U = 10, largest": 2,
    "No ConB over ConB, U = 16, largest": 2,
    "Heuristic over offline, ZF, smallest": 12,
}


class Row(NamedTuple):
    """One claim at its own point."""

    claim: Claim
    n_drops: int
    default: float
    moves: list[Estimate]  # the factor by which each of CHANGES moves the ratio


def claims_at_their_points() -> list[Claim]:
    """Return the claims that give a ratio of GMs, each cut to one pair of points."""
    found = []
    for claim in (each for each in CLAIMS if each.paper is not None and each.measure == GM):
        axis = STUDIES[claim.study].axis
        pairs = {getattr(above, axis): (above, below) for above, below in claim.pairs}
        above, below = pairs[_PEAKS.get(claim.text, max(pairs))]
        found.append(claim._replace(above=(above,), below=(below,)))
    return found


def run_sensitivity(
    measure: Callable[[Mapping[Point, int], Config], Measured],
    base: Config,
    n_drops: Callable[[Point], int],
) -> list[Row]:
    """Measure every claim under the default reading and under each change, on the same seeds."""
    claims = claims_at_their_points()
    counts = [min(n_drops(*claim.above), n_drops(*claim.below)) for claim in claims]

    def gms(reading: Reading) -> list[np.ndarray]:
        pairs = [claim.under(reading).pairs[0] for claim in claims]
        drops: dict[Point, int] = {}
        for pair, count in zip(pairs, counts, strict=True):
            drops |= {point: max(count, drops.get(point, 0)) for point in pair}
        measured = measure(drops, reading.cell(base))
        return [
            np.array([measured[point][GM, :count] for point in pair])
            for pair, count in zip(pairs, counts, strict=True)
        ]

    before, changed = gms(READINGS["default"]), [gms(reading) for reading in CHANGES.values()]
    return [
        Row(
            claim, count, old[0].mean() / old[1].mean(), [change_of_ratio(new, old) for new in news]
        )
        for claim, count, old, *news in zip(claims, counts, before, *changed, strict=True)
    ]


def _label(row: Row) -> str:
    text = row.claim.text.removesuffix(", largest").removesuffix(", smallest")
    return f"{text} ({place_of(row.claim, row.claim.above[0])}; {row.n_drops} drops)"


def sensitivity_table(rows: list[Row]) -> str:
    """Return the factors and their intervals as a Markdown table."""
    lines = []
    for row in rows:
        gap = (row.claim.paper or np.nan) / row.default
        lines.append(
            [_label(row), f"{row.default:.3f}", f"{gap:.3f}", *(f"{m:.3f}" for m in row.moves)]
        )
    return markdown_table(["Claim", "Default", "Paper over default", *CHANGES], lines)


def draw_sensitivity(rows: list[Row]) -> Figure:
    """Draw a grid of claims and changes, beside the move that would give the paper's value."""
    figure = Figure(figsize=(12, 8), layout="constrained")
    needed, grid = figure.subplots(1, 2, sharey=True, width_ratios=[1.15, len(CHANGES)])
    gaps = [[Estimate(*[(row.claim.paper or np.nan) / row.default] * 3)] for row in rows]
    for axes, table, labels in (
        (needed, gaps, ["To reach\nthe paper"]),
        (grid, [row.moves for row in rows], [_wrapped(name) for name in CHANGES]),
    ):
        percent = 100 * (np.array(table)[..., 0] - 1)
        axes.imshow(percent, cmap="RdBu_r", norm=Normalize(-30, 30), aspect="auto")
        for (i, j), value in np.ndenumerate(percent):
            sure = axes is grid and (table[i][j].low > 1 or table[i][j].high < 1)
            ink = "white" if abs(value) > 19 else "black" if sure else "0.3"
            text = "-" if np.isnan(value) else f"{value:+.0f}%" if abs(value) >= 0.5 else "0"
            axes.text(
                j, i, text, ha="center", va="center", color=ink, weight="bold" if sure else None
            )
        axes.set_xticks(range(len(labels)), labels, size=9)
        axes.tick_params(top=False, labeltop=True, labelbottom=False, bottom=False, left=False)
    needed.set_yticks(range(len(rows)), [_label(row) for row in rows], size=9)
    figure.suptitle(
        "How far one changed reading moves each ratio of mean GM, from our default\n"
        "Bold: the paired 95% interval leaves out zero",
        fontsize=11,
    )
    return figure


def _wrapped(name: str) -> str:
    return textwrap.fill(name, 9, break_long_words=False)
