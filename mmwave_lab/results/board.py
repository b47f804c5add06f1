"""A benchmark's outcome: a row for each task and policy, and its files."""

import csv
import io
import json
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import mmwave_gym
from mmwave_gym.tasks import TASKS, env_id
from mmwave_lab.results.result import FORMAT_VERSION, Result, spreadsheet_text, without_nan
from mmwave_lab.results.statistics import Estimate
from mmwave_lab.results.tables import markdown_table, printable, shown_name, table_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {letter: "\\" + letter for letter in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_HEADERS = ["Task", "Policy", "Score", "Over the heuristic"]
_FIGURES = ("failure_rate", "delay_ms", "satisfied_ues", "ms_per_block", "achievable")


class Entry(NamedTuple):
    """One policy on one task: its result, or else why it has none."""

    task: str
    policy: str
    result: Result | None
    reason: str = ""

    @property
    def name(self) -> str:
        """The policy's name, with its marks."""
        if self.result is None:
            return printable(self.policy)
        return shown_name(self.policy, self.result.policies[self.policy])

    @property
    def ratio(self) -> Estimate | None:
        """Its score over the heuristic's."""
        found = self.result
        return None if found is None else found.summaries[self.policy].ratio_to_heuristic

    def cells(self) -> list[str]:
        """Return its row of the table."""
        if self.result is None:
            return [self.task, self.name, "left out", printable(self.reason)]
        digits = ".3f" if self.result.config.has_traffic else ".1f"
        score = format(self.result.services[self.policy].score, digits)
        return [self.task, self.name, score, f"{self.ratio:.3f}"]


@dataclass(frozen=True)
class Board:
    """Policies' scores on the first `n_drops` test drops of some tasks."""

    entries: list[Entry]
    n_drops: int

    @property
    def tasks(self) -> list[str]:
        """The tasks, in order."""
        return list(dict.fromkeys(entry.task for entry in self.entries))

    @property
    def origin(self) -> str:
        """What made it."""
        return (
            f"mmwave-gym {mmwave_gym.__version__}, test drops 0 to {self.n_drops - 1} of the tasks "
            f"{', '.join(self.tasks)} (v0)."
        )

    @property
    def legend(self) -> str:
        """How to read the table."""
        marked = any(e.result and not e.result.policies[e.policy].achievable for e in self.entries)
        return (
            "The score is the GM in Mbit/s, or on xr the share of packets on time. Brackets are "
            "95% intervals, and ratios are paired."
            + " A star marks what no BS can achieve."
            * marked
        )

    def as_text(self) -> str:
        """Return the table for a terminal, where long reasons go below it."""
        rows = [e.cells() if e.result else [*e.cells()[:3], ""] for e in self.entries]
        left_out: dict[tuple[str, str], list[str]] = {}
        for entry in (entry for entry in self.entries if entry.result is None):
            left_out.setdefault((entry.name, printable(entry.reason)), []).append(entry.task)
        notes = [
            f"{name} is left out of {', '.join(tasks)}: {why}"
            for (name, why), tasks in left_out.items()
        ]
        return "\n".join(
            [
                self.origin,
                self.legend,
                "",
                table_text(_HEADERS, rows, 2),
                *[""] * bool(notes),
                *notes,
            ]
        )

    def as_markdown(self) -> str:
        """Return the table as Markdown."""

        def escaped(text: str) -> str:
            return re.sub(r"([\\`*_<>|&$~!#]|\](?=[(\[]))", r"\\\1", text)

        table = markdown_table(_HEADERS, [[*map(escaped, e.cells())] for e in self.entries])
        return f"{self.origin}\n{self.legend}\n\n{table}"

    def as_latex(self) -> str:
        """Return a table for the booktabs package."""

        def escaped(text: str) -> str:
            return "".join(_LATEX.get(letter, letter) for letter in text)

        lines = [
            r"\begin{table}",
            r"\centering\footnotesize",
            r"\begin{tabular}{llrr}",
            r"\toprule",
        ]
        lines.append(" & ".join(_HEADERS) + r" \\")
        for task in self.tasks:
            lines.append(r"\midrule")
            for entry in (entry for entry in self.entries if entry.task == task):
                cells = [*map(escaped, entry.cells())]
                if entry.result is None:
                    cells[2:] = [rf"\multicolumn{{2}}{{p{{6cm}}}}{{left out: {cells[3]}}}"]
                lines.append(" & ".join(cells) + r" \\")
        caption = escaped(f"{self.origin} {self.legend}")
        lines += [r"\bottomrule", r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table}"]
        return "\n".join([f"% format_version {FORMAT_VERSION}", *lines, ""])

    def as_json(self) -> str:
        """Return everything. A policy has the keys that it has in an evaluation's JSON."""
        tasks: dict[str, Any] = {
            task: {
                "id": env_id(task),
                "config": TASKS[task].to_dict(),
                "policies": {},
                "left_out": {},
            }
            for task in self.tasks
        }
        for task, policy, result, reason in self.entries:
            if result is None:
                tasks[task]["left_out"][policy] = reason
            else:
                tasks[task]["policies"] |= result.to_dict()["policies"]
        about = {"format_version": FORMAT_VERSION, "version": mmwave_gym.__version__}
        return json.dumps(about | {"seeds": list(range(self.n_drops)), "tasks": tasks}) + "\n"

    def as_csv(self) -> str:
        """Return a row for each task and policy."""
        writer = csv.writer(text := io.StringIO())
        ends = ("", "_low", "_high")
        figures = [*(f"{name}{end}" for name in ("score", "ratio") for end in ends), *_FIGURES]
        about = {
            "id": "",
            "first_seed": 0,
            "drops": self.n_drops,
            "version": mmwave_gym.__version__,
        }
        writer.writerow(["task", "policy", *figures, "left_out", *about, "format_version"])
        for task, policy, result, reason in self.entries:
            found: list[Any] = [None] * len(figures)
            if result is not None:
                service, scores = result.services[policy], result.policies[policy]
                ratio = result.summaries[policy].ratio_to_heuristic
                numbers = [*service.score, *ratio, *service[1:], scores.ms_per_block]
                found = [*without_nan(numbers), scores.achievable]
            origin = [*(about | {"id": env_id(task)}).values(), FORMAT_VERSION]
            writer.writerow(
                [task, spreadsheet_text(policy), *found, spreadsheet_text(reason), *origin]
            )
        return text.getvalue()
