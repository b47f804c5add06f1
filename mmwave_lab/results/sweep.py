"""A sweep's outcome: a result at each point, its table and its files."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from mmwave_gym import files
from mmwave_gym.checks import FORMAT_VERSION
from mmwave_lab.results.older_sweep import read_older
from mmwave_lab.results.result import Result, csv_text, frame_of, opened_json
from mmwave_lab.results.scores import is_satisfied, without_nan
from mmwave_lab.results.statistics import Estimate, capacity, estimate
from mmwave_lab.results.tables import (
    describe_cell,
    describe_drops,
    describe_method,
    printable,
    shown_name,
    table_text,
    zero_notes,
)

Point = tuple[Any, ...]
FILES = ("sweep.csv", "sweep.json", "sweep.pdf", "sweep.png")
_SCORES = ("GM throughput (Mbit/s)", "Share of packets on time")


def describe_point(fields: Iterable[str], point: Point) -> str:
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
        notes: What else its reader must know, such as where a curve is not what its label says.
        kept: What came from an earlier run. The files do not say that.
    """

    over: dict[str, list[Any]]
    policies: list[str]
    results: dict[Point, Result]
    gaps: dict[tuple[str, Point], str]
    reference: str | None = None
    notes: Sequence[str] = ()
    kept: Sequence[str] = ()

    @staticmethod
    def load(path: str | PathLike[str]) -> "Sweep":
        """Read a sweep from its folder, or from its `sweep.json`."""
        file = Path(path, "sweep.json") if Path(path).is_dir() else Path(path)
        with opened_json(file, "a sweep") as saved:
            points = {tuple(each["values"]): each for each in saved["points"]}
            gaps = {(k, at): why for at, each in points.items() for k, why in each["gaps"].items()}
            found = Sweep(saved["over"], [], {}, gaps, saved["reference"], saved.get("notes", ()))
            if saved["format_version"] < 5:
                vars(found).update(read_older(saved, file.with_name("sweep.csv")))
                return found
            results = {point: Result.from_dict(each["result"]) for point, each in points.items()}
            return replace(found, policies=saved["policies"], results=results)

    def __repr__(self) -> str:
        first = next(iter(self.results.values()))
        against = "heuristic" if self.reference is None else printable(self.reference)
        kinds = {"score": "score", "ratio": f"ratio to {against}", "satisfied": "satisfied UEs"}
        shown = {kind: kinds.get(kind, printable(kind)) for kind in self.kinds}
        rows = [
            [self.name_of(label), *map(shown_value, point)]
            + [
                format(self.figure(kind, label, point), ".3f" if kind in kinds else ".4g")
                for kind in shown
            ]
            for label in self.policies
            for point in self.results
        ]
        notes = [
            f"{printable(label)} has a gap at {describe_point(self.over, point)}: "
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
            [*methods, *stars, *notes, *map(printable, self.notes)],
            zero_notes({f" at {describe_point(self.over, x)}": r for x, r in self.results.items()}),
            [*map(printable, self.kept)],
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    @property
    def kinds(self) -> list[str]:
        """The figures that it has at each point."""
        has_traffic = any(result.config.has_traffic for result in self.results.values())
        metrics = {name: None for each in self.results.values() for name in each.metric_names}
        return ["score", "ratio", *["satisfied"] * has_traffic, *metrics]

    def name_of(self, label: str) -> str:
        """Return a policy's name with its marks."""
        played = (x.policies[label] for x in self.results.values() if label in x.policies)
        return shown_name(label, next(played))

    def figure(self, kind: str, label: str, point: Point) -> Estimate:
        """Return a policy's "score", "ratio", "satisfied" share or a metric. A gap is NaN."""
        return self._figures.get((kind, label, point), Estimate(*[float("nan")] * 3))

    @cached_property
    def _figures(self) -> dict[tuple[str, str, Point], Estimate]:
        found = {}
        for point, result in self.results.items():
            for label, scores in result.policies.items():
                found["score", label, point] = result.services[label].score
                if result.reference == self.reference:  # Else the reference has a gap here.
                    found["ratio", label, point] = result.ratios[label]
                found |= {(x, label, point): mean for x, mean in scores.metric_means.items()}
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
            {"policy": None, **dict(zip(self.over, point, strict=True)), "score": None}
            | {f"measured_{k}" if k in self.over else k: value for k, value in row.items()}
            for point, result in self.results.items()
            for row in result.records()
        ]
        return sorted(rows, key=lambda row: self.policies.index(row["policy"]))

    def to_frame(self) -> Any:
        """Return those rows as a pandas frame."""
        return frame_of(self.records())

    def to_dict(self) -> dict[str, Any]:
        """Return what `sweep.json` holds: each point's figures and result, and the capacity."""
        first, points = next(iter(self.results.values())), []
        for point, result in self.results.items():
            figures = {
                label: {x: without_nan(self.figure(x, label, point)) for x in self.kinds}
                | {"method": scores.method}
                for label, scores in result.policies.items()
            }
            gaps = {label: why for (label, where), why in self.gaps.items() if where == point}
            # Without the times, the same sweep always makes the same files.
            untimed = {k: replace(x, ms_per_block=math.nan) for k, x in result.policies.items()}
            whole = replace(result, policies=untimed).to_dict()
            points.append({"values": point, "config": whole["config"], "policies": figures})
            points[-1] |= {"gaps": gaps, "result": whole}
        return {
            "format_version": FORMAT_VERSION,
            "over": self.over,
            "policies": self.policies,
            "notes": list(self.notes),
            "channels": first.channels,
            "world": first.world,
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
        from mmwave_lab.results.plots import drawable, reference_name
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
                panels.append(Panel(labels.get(kind) or drawable(kind, 26), title, curves, level))
        first = next(iter(self.results.values()))
        note = f"{len(first.seeds)} {first.split} drops, 95% intervals"
        note += ". * Not achievable" if self._has_unachievable() else ""
        return draw_curves(field, values, [*map(self.name_of, self.policies)], panels, note)

    def outputs(self, folder: Path) -> dict[Path, bytes]:
        """Return its files."""
        from mmwave_lab.results.plots import picture_bytes

        texts = csv_text(self.records()), json.dumps(self.to_dict(), allow_nan=False) + "\n"
        pictures = (picture_bytes(self.draw(), kind, dpi=200) for kind in ("pdf", "png"))
        data = [*map(files.encoded, texts), *pictures]
        return {folder / name: each for name, each in zip(FILES, data, strict=True)}

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `sweep.csv`, `.json`, `.pdf` and `.png` into a folder."""
        files.write_new(self.outputs(Path(folder)), overwrite)

    def _has_unachievable(self) -> bool:
        played = (x for result in self.results.values() for x in result.policies.values())
        return not all(scores.achievable for scores in played)

    def _capacity_lines(self) -> list[str]:
        lines, other = [], [name for name in self.over if name != "n_ues"]
        for key, found in self.capacity.items():
            label, *values = key if other else [key]
            where = f" at {describe_point(other, tuple(values))}" if other else ""
            tried = [
                x.config
                for point, x in self.results.items()
                if label in x.policies and set(values) <= set(point)
            ]
            note = ", at each site" if any(cell.n_sites > 1 for cell in tried) else ""
            if found.high == max(cell.n_ues for cell in tried):
                note += ", at the end of its curve"
            lines.append(f"  {found:.0f} UEs for {self.name_of(label)}{where}{note}")
        head = "XR capacity: the most of these numbers at which 90% of UEs are satisfied, or 0."
        return [head, *lines] if lines else []
