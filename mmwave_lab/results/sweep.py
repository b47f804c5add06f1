"""A sweep's outcome: a result at each point, its table and its files."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from mmwave_gym import files
from mmwave_gym.checks import FORMAT_VERSION
from mmwave_lab.results.result import Result, csv_text, frame_of, without_nan
from mmwave_lab.results.scores import is_satisfied
from mmwave_lab.results.statistics import Estimate, capacity, estimate
from mmwave_lab.results.tables import (
    describe_cell,
    describe_drops,
    describe_method,
    printable,
    shown_name,
    table_text,
)

Point = tuple[Any, ...]
FILES = ("sweep.csv", "sweep.json", "sweep.pdf", "sweep.png")
_SCORES = ("GM throughput (Mbit/s)", "Share of packets on time")


def describe_point(fields: Sequence[str], point: Point) -> str:
    """Return the swept fields with their values at one point."""
    return " and ".join(f"{name}={shown_value(x)}" for name, x in zip(fields, point, strict=True))


def shown_value(value: Any) -> str:
    """Return a field's value, with no needless zeros."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Policies' scores at each value of one or two fields. It prints as a table.

    Attributes:
        over: The fields and their values.
        policies: The policies' labels.
        results: A `Result` for each point, which is a tuple of the fields' values.
        gaps: Why a policy has no score at a point, by its label and that point.
        reference: The policy that the ratios are to, if that is not the heuristic.
    """

    over: dict[str, list[Any]]
    policies: list[str]
    results: dict[Point, Result]
    gaps: dict[tuple[str, Point], str]
    reference: str | None = None

    def __repr__(self) -> str:
        first = next(iter(self.results.values()))
        against = "heuristic" if self.reference is None else printable(self.reference)
        kinds = {"score": "score", "ratio": f"ratio to {against}", "satisfied": "satisfied UEs"}
        shown = {kind: kinds[kind] for kind in self.kinds}
        rows = [
            [self.name_of(label), *map(shown_value, point)]
            + [format(self.figure(kind, label, point), ".3f") for kind in shown]
            for label in self.policies
            for point in self.results
        ]
        notes = [
            f"{printable(label)} has a gap at {describe_point(list(self.over), point)}: "
            + printable(" ".join(why.split()))
            for (label, point), why in self.gaps.items()
        ]
        methods = {
            printable(f"{label} plays with {text}."): None
            for result in self.results.values()
            for label, scores in result.policies.items()
            if (text := describe_method(scores))
        }
        stars = ["* Not achievable."] * self._has_unachievable()
        parts = [
            [
                f"Cell: {describe_cell(first.config, but=self.over)}",
                f"Drops: {len(first.seeds)} at each point ({describe_drops(first)}). Brackets are "
                "95% intervals, and ratios are paired.",
                "The score is the GM in Mbit/s, or with traffic the share of packets on time.",
            ],
            [table_text(["policy", *self.over, *shown.values()], rows)],
            self._capacity_lines(),
            [*methods, *stars, *notes],
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    @property
    def kinds(self) -> list[str]:
        """The figures that it has at each point."""
        has_traffic = any(result.config.has_traffic for result in self.results.values())
        return ["score", "ratio", *["satisfied"] * has_traffic]

    def name_of(self, label: str) -> str:
        """Return a policy's name with its marks."""
        played = (x.policies[label] for x in self.results.values() if label in x.policies)
        return shown_name(label, next(played))

    def figure(self, kind: str, label: str, point: Point) -> Estimate:
        """Return a policy's "score", "ratio" or share of "satisfied" UEs. A gap is NaN."""
        return self._figures.get((kind, label, point), Estimate(*[float("nan")] * 3))

    @cached_property
    def _figures(self) -> dict[tuple[str, str, Point], Estimate]:
        found = {}
        for point, result in self.results.items():
            for label, scores in result.policies.items():
                found["score", label, point] = result.services[label].score
                if result.reference == self.reference:  # Else the reference has a gap here.
                    found["ratio", label, point] = result.ratios[label]
                if "due" in scores.counts:
                    shares = is_satisfied(scores.counts).mean(axis=-1)
                    found["satisfied", label, point] = estimate(shares)
        return found

    @cached_property
    def capacity(self) -> dict[Any, Estimate]:
        """The most UEs at which 90% are satisfied, among the swept numbers, or 0 if at none.

        It is empty unless `n_ues` is swept with traffic. Its keys are the labels, or in a grid the
        pairs of a label and the other field's value.
        """
        tried: dict[Any, dict[int, Any]] = {}
        for point, result in self.results.items() if "n_ues" in self.over else ():
            other = [x for name, x in zip(self.over, point, strict=True) if name != "n_ues"]
            for label, scores in result.policies.items() if result.config.has_traffic else ():
                by_size = tried.setdefault((label, *other) if other else label, {})
                by_size[result.config.n_ues] = is_satisfied(scores.counts)
        return {key: capacity(each) for key, each in tried.items()}

    def records(self) -> list[dict[str, Any]]:
        """Return a row for each policy, point, agent and drop. A gap has none."""
        rows = [
            {"policy": None, **dict(zip(self.over, point, strict=True)), "score": None} | row
            for point, result in self.results.items()
            for row in result.records()
        ]
        return sorted(rows, key=lambda row: self.policies.index(row["policy"]))

    def to_frame(self) -> Any:
        """Return those rows as a pandas frame."""
        return frame_of(self.records())

    def to_dict(self) -> dict[str, Any]:
        """Return what `sweep.json` holds: each point's cell and figures, and the capacity."""
        first, points = next(iter(self.results.values())), []
        for point, result in self.results.items():
            figures = {
                label: {x: without_nan(self.figure(x, label, point)) for x in self.kinds}
                | {"method": scores.method}
                for label, scores in result.policies.items()
            }
            gaps = {label: why for (label, where), why in self.gaps.items() if where == point}
            cell = result.config.to_dict()
            points.append({"values": point, "config": cell, "policies": figures, "gaps": gaps})
        return {
            "format_version": FORMAT_VERSION,
            "over": self.over,
            "channels": first.channels,
            "split": first.split,
            "seeds": first.seeds,
            "reference": self.reference,
            "points": points,
            "capacity": [
                {"of": key, "n_ues": without_nan(each)} for key, each in self.capacity.items()
            ],
        }

    def draw(self) -> Any:
        """Return the Matplotlib figure of the curves, to restyle as you like."""
        from mmwave_lab.results.plots import reference_name
        from mmwave_lab.results.sweep_plot import Panel, axis_label, draw_curves

        (field, values), *other = self.over.items()
        panels = []
        # Each value of a second field has panels of its own, so a grid shows fewer kinds.
        kinds = [x for x in self.kinds if x != "ratio" or not other or self.reference is not None]
        kinds = [x for x in kinds if x != "satisfied" or self.capacity]
        for kind in kinds:
            for rest in [(value,) for value in other[0][1]] if other else [()]:
                points = [(value, *rest) for value in values]
                traffic = {self.results[point].config.has_traffic for point in points}
                labels = {
                    "score": " or\n".join(_SCORES[each] for each in sorted(traffic)),
                    "ratio": f"Ratio to {reference_name(self.reference)}",
                    "satisfied": "Share of UEs satisfied",
                }
                curves = [[self.figure(kind, x, point) for point in points] for x in self.policies]
                title = "".join(f"{axis_label(other[0][0])}: {shown_value(x)}" for x in rest)
                level = {"ratio": 1.0, "satisfied": 0.9}.get(kind)
                panels.append(Panel(labels[kind], title, curves, level))
        first = next(iter(self.results.values()))
        note = f"{len(first.seeds)} {first.split} drops, 95% intervals"
        note += ". * Not achievable" if self._has_unachievable() else ""
        return draw_curves(field, values, [*map(self.name_of, self.policies)], panels, note)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `sweep.csv`, `.json`, `.pdf` and `.png` into a folder."""
        from mmwave_lab.results.plots import save_figure

        table, summary, *pictures = paths = [Path(folder, name) for name in FILES]
        for path in paths:
            files.check_target(path, overwrite=overwrite)
        files.write_text(table, csv_text(self.records()))
        files.write_text(summary, json.dumps(self.to_dict(), allow_nan=False) + "\n")
        for path in pictures:
            save_figure(self.draw(), path, dpi=200)

    def _has_unachievable(self) -> bool:
        played = (x for result in self.results.values() for x in result.policies.values())
        return not all(scores.achievable for scores in played)

    def _capacity_lines(self) -> list[str]:
        lines, other = [], [name for name in self.over if name != "n_ues"]
        for key, found in self.capacity.items():
            label, *values = key if other else [key]
            where = f" at {describe_point(other, tuple(values))}" if other else ""
            note = ", at the end of the sweep" if found.high == max(self.over["n_ues"]) else ""
            lines.append(f"  {found:.0f} UEs for {self.name_of(label)}{where}{note}")
        head = "XR capacity: the most of these numbers at which 90% of UEs are satisfied, or 0."
        return [head, *lines] if lines else []
