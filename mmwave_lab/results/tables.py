"""An evaluation as a table."""

import io
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mmwave_gym.config import Config
from mmwave_lab.results.scores import Comparison, Scores

_ALWAYS_SHOWN = ("n_ues", "n_rf_chains", "precoder", "user_selection", "power")
KEPT = (
    "Work that was kept has the same code, values and files as then. Anything else that your code "
    "reads is assumed unchanged, since a few drops gave the same numbers again."
)
_SHARED_TIME = (
    "/N: The time is shared among N drops that were played at once. Every other time is that of "
    "one drop alone, so the two do not compare."
)


def describe_cell(config: Config, but: Collection[str] = ()) -> str:
    """Return the main fields, and every other that is not at its default."""
    default = Config().to_dict()
    return ", ".join(
        f"{name}={value}"
        for name, value in config.to_dict().items()
        if name not in but and (name in _ALWAYS_SHOWN or value != default[name])
    )


def describe_method(scores: Scores) -> str:
    """Return what a policy brought along, in place of the cell's own."""
    parts = [
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in scores.method.items()
    ]
    return ", ".join(parts + ["own precoder"] * scores.own_precoder)


def describe_drops(result: Comparison) -> str:
    """Return which drops were played."""
    origin = f", from {result.channels}" if result.channels else ""
    origin += "".join(f", with the {k} {printable(x['name'])}" for k, x in result.world.items())
    return f"{result.split} seeds {result.drops[0]} to {result.drops[-1]}{origin}"


def printable(text: str) -> str:
    """Return a user's text with its control characters spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def code_point(letter: str) -> str:
    """Return the number of a letter that cannot be shown, as in [U+6A21]."""
    return f"[U+{ord(letter):04X}]"


def wrapped(name: str, width: int) -> list[str]:
    """Cut a name into lines, where it can between its words. Nothing is lost."""
    lines = [""]
    for word in re.findall(rf"[^ ,/\\_]{{1,{width - 1}}}[ ,/\\_]?|.", name):
        if len((lines[-1] + word).rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines]


def shown_name(name: str, scores: Scores) -> str:
    """Return a policy's name with its marks."""
    group = f" ({len(scores.gm)} seeds)" if len(scores.gm) > 1 else ""
    return printable(name) + group + ("" if scores.achievable else " *")


def table_text(headers: list[str], rows: list[list[str]], texts: Collection[int] = (0,)) -> str:
    """Lay out a table whose columns `texts` are text. No width of terminal cuts a figure short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for place, header in enumerate(headers):
        table.add_column(Text(header), justify="left" if place in texts else "right")
    for cells in rows:
        table.add_row(*map(Text, cells))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip().replace("─", "-") for line in text.getvalue().splitlines())


def markdown_table(headers: list[str], rows: list[list[str]]) -> str:
    """Lay out a Markdown table. Its cells must be escaped already."""
    return "".join(f"| {' | '.join(row)} |\n" for row in (headers, ["---"] * len(headers), *rows))


def as_text(result: Comparison) -> str:
    """Return the cell, the table and its notes."""
    rows = [_row(result, name) for name in result.policies]
    task = result.task
    lines = [
        f"Cell: {describe_cell(result.config)}" + (f" (the task {task})" if task else ""),
        f"Drops: {len(result.seeds)} ({describe_drops(result)})."
        + (" Brackets are 95% intervals, and ratios are paired." if len(result.seeds) > 1 else ""),
        "",
        table_text(list(rows[0]), [list(row.values()) for row in rows]),
    ]
    if own := {name: text for name, x in result.policies.items() if (text := describe_method(x))}:
        lines += ["", *(printable(f"{name} plays with {text}.") for name, text in own.items())]
    if (usual := result.task_heuristic) is not None:
        lines += ["", describe_inheritance(usual.task, usual.inherited)]
    if zeros := zero_notes({"": result}):
        lines += ["", *zeros]
    lines += _worst_drops(result)
    if {x.drops_at_once for x in result.policies.values()} - {1, None}:
        lines += ["", _SHARED_TIME]
    if not all(scores.achievable for scores in result.policies.values()):
        lines += ["", "* Not achievable: no schedule delivers this."]
    if "share of\nbound" in rows[0] and any(each.own_precoder for each in result.policies.values()):
        lines += ["The bound does not cover a policy that brings its own precoder."]
    return "\n".join(lines)


def describe_inheritance(task: str, inherited: dict[str, Any]) -> str:
    """Say that the heuristic has a run's method."""
    fields = ", ".join(f"{name}={value}" for name, value in inherited.items())
    return (
        f"The heuristic plays with {fields}, as a run was trained. That is not the method of the "
        f"task {task}: the benchmark takes its ratios to the task's own heuristic, and puts such a "
        "run in the open track."
    )


def zero_notes(results: Mapping[str, Comparison]) -> list[str]:
    """Flag the drops that scored 0, which can decide a mean. The keys say where each result is."""
    notes = [
        f"{printable(name)} scored 0 on {len(drops)} of {len(result.seeds)} drops{where}: "
        f"{', '.join(map(str, drops[:5]))}{', ...' if drops[5:] else ''}."
        for where, result in results.items()
        for name, drops in result.zero_drops().items()
    ]
    return [*notes, "Such a drop lowers a mean by much, where the drops are few."] if notes else []


def _worst_drops(result: Comparison) -> list[str]:
    lines = []
    for name, scores in result.policies.items():
        if not (scores.is_bound or np.array_equal(scores.score_per_drop, result.reference_score)):
            worst = [f"{drop} ({ratio:.3f})" for drop, ratio in result.worst_drops(name).items()]
            lines += [f"  {', '.join(worst)} for {printable(name)}"] * bool(worst)
    if not lines or len(result.seeds) < 2:
        return []
    against = "the heuristic" if result.reference is None else printable(result.reference)
    head = f"Worst drops against {against}, with their ratios:"
    flags = f"--split {result.split} --drop N --trace FILE.csv"
    task = result.task
    how = f"--task {task} {flags}" if task else f"{flags}, with this cell's flags"
    return ["", head, *lines, f"To look at one: mmwave-gym replay POLICY {how}"]


def _row(result: Comparison, name: str) -> dict[str, str]:
    """Return a policy's cells by their headers: those that apply to the cell."""
    scores, each, service = result.policies[name], result.summaries[name], result.services[name]
    config, row = result.config, {"policy": shown_name(name, scores)}
    if config.has_traffic:
        row["packets\non time"] = f"{service.score:.3f}"
    else:
        row["GM\nMbit/s"] = f"{each.gm:.2f}"
    row["ratio to\nheuristic"] = f"{each.ratio_to_heuristic:.3f}"
    if result.task_heuristic is not None:
        row["ratio to the task's\nown heuristic"] = f"{result.task_ratios[name]:.3f}"
    if result.reference is not None:
        # A reference that is called "heuristic" may bring a method, so it gets its own column too.
        row[f"ratio to\n{printable(result.reference)} "] = f"{result.ratios[name]:.3f}"
    if any(other.is_bound for other in result.policies.values()):
        row["share of\nbound"] = f"{each.share_of_bound:.3f}"
    if any("failures" in other.counts for other in result.policies.values()):
        row["streams\nfailed"] = _number(service.failure_rate, ".1%")
    if config.has_traffic:
        row["satisfied\nUEs"] = _number(service.satisfied_ues, ".1%")
        row["delay\nms"] = _number(service.delay_ms, ".2f")
    for metric, mean in scores.metric_means.items():
        row[f"{printable(metric)} "] = f"{mean:.4g}"
    row["sum rate\nMbit/s"] = _number(each.sum_rate_mbps, ".1f")
    row["5% UE\nMbit/s"] = _number(each.p5_rate_mbps, ".2f")
    row["Jain"] = _number(each.jain_index, ".3f")
    row["UEs with\nnothing"] = _number(each.starved_ues, ".0f")
    row["ms per\nblock"] = _number(scores.ms_per_block, ".3f")
    if scores.drops_at_once not in (1, None):
        row["ms per\nblock"] += f" /{scores.drops_at_once}"
    return row


def _number(value: float, spec: str) -> str:
    return "-" if math.isnan(value) else format(value, spec)
