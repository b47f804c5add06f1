"""A sweep as format 4 saved it: figures in its JSON, drops in its CSV, and no single UEs."""

import csv
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmwave_lab.results.result import Result, spreadsheet_text
from mmwave_lab.results.scores import Scores
from mmwave_lab.results.statistics import Estimate, Floats

_TEXTS = ("policy", "reference", "method", "split")


@dataclass(frozen=True, eq=False)
class _DropScores(Scores):
    score_per_agent_and_drop: Floats = None  # type: ignore[assignment]
    is_bound = False


def read_older(saved: dict[str, Any], table: Path) -> dict[str, Any]:
    """Return the attributes of its `Sweep`, with those that would need single UEs as they were."""
    points = {tuple(each["values"]): each for each in saved["points"]}
    labels = {spreadsheet_text(x): x for each in points.values() for x in each["policies"]}
    with table.open(encoding="utf-8", newline="") as file:
        lines = [*csv.DictReader(file)]
    rows = [
        {k: labels.get(x, x) if k in _TEXTS else _value(x) for k, x in r.items()} for r in lines
    ]
    # A policy's points come in order, each with all its agents and drops.
    starts = [n for n, x in enumerate(rows) if (x["agent"], x["seed"]) == (0, saved["seeds"][0])]
    order = list(dict.fromkeys(row["policy"] for row in rows))
    places = [(x, at) for x in order for at in points if x in points[at]["policies"]]
    unknown = [np.nan] * len(saved["seeds"])
    heuristic: Any = {"heuristic_gm_per_drop": unknown, "heuristic_score_per_drop": unknown}
    results, figures = {}, dict[Any, Estimate]()
    for point, each in points.items():
        reference = saved["reference"] if saved["reference"] in each["policies"] else None
        whole: Any = heuristic | {"config": each["config"], "policies": {}, "reference": reference}
        results[point] = Result.from_dict(saved | whole)
    for (label, point), start, end in zip(places, starts, [*starts[1:], None], strict=True):
        own, found, result = rows[start:end], dict(points[point]["policies"][label]), results[point]
        for row in own:  # A measure of the same name may have taken the field's column.
            row.update(zip(saved["over"], point, strict=True))
        keys = "gm_mbps", "score", "heuristic_gm_mbps", "heuristic_score"
        gm, score, *below = (np.reshape([x[k] for x in own], (-1, len(unknown))) for k in keys)
        result.heuristic_gm[:], result.heuristic_score[:] = below[0][0], below[1][0]
        given = {"method": found.pop("method"), "score_per_agent_and_drop": score}
        no_ues = np.nan * gm[..., None]
        result.policies[label] = _DropScores(gm, no_ues, np.nan, own[0]["achievable"], **given)
        figures |= {(x, label, point): _estimate(each) for x, each in found.items()}
    most = {x["of"] if isinstance(x["of"], str) else (*x["of"],): x for x in saved["capacity"]}
    fixed: dict[str, Any] = {"capacity": {key: _estimate(x["n_ues"]) for key, x in most.items()}}
    fixed |= {"_figures": figures, "records": rows.copy, "to_dict": saved.copy}
    return fixed | {"policies": order, "results": results}


def _estimate(numbers: list[float | None]) -> Estimate:
    return Estimate(*np.array(numbers, float).tolist())


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text or "nan")
    return {"True": True, "False": False}.get(text, text)
