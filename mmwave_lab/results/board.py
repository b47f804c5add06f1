"""A benchmark's outcome: a row for each task and policy, and its files."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import mmwave_gym
from mmwave_gym import files
from mmwave_gym.checks import FORMAT_VERSION
from mmwave_gym.tasks import TASKS, env_id
from mmwave_lab.results.columns import BENCHMARK
from mmwave_lab.results.latex import latex_tables
from mmwave_lab.results.result import Result, csv_text, frame_of
from mmwave_lab.results.scores import Scores
from mmwave_lab.results.statistics import Estimate
from mmwave_lab.results.tables import (
    KEPT,
    describe_method,
    markdown_table,
    printable,
    shown_name,
    table_text,
    zero_notes,
)

_HEADERS = ["Task", "Policy", "Track", "Score", "Over the heuristic", "Own method"]
_BLANK = Estimate(math.nan, math.nan, math.nan)
_STORED = " (stored)"
FILES = tuple(f"benchmark.{kind}" for kind in ("json", "csv", "md", "tex", "png"))
_TRAITS = ("ms_per_block", "achievable", "track", "own_precoder", "drops_at_once")


class Row(NamedTuple):
    """One policy on one task: its result, or else why it has none."""

    task: str
    policy: str
    result: Result | None
    reason: str = ""
    kept: bool = False  # from an earlier run
    stored: bool = False  # shipped with the package, and not played here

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

    @property
    def scores(self) -> Scores | None:
        """Its drops."""
        return None if self.result is None else self.result.policies[self.policy]

    @property
    def track(self) -> str:
        """Its track, which is empty if it is left out."""
        return (self.scores and self.scores.track) or ""

    def cells(self, metrics: Sequence[str], stored: str = _STORED) -> list[str]:
        """Return its row of the table, with a mark if it is `stored`."""
        if self.result is None or self.scores is None:
            return [self.task, self.name, "", "left out", "", *[""] * len(metrics), ""]
        digits = ".3f" if self.result.config.has_traffic else ".1f"
        score = format(self.result.services[self.policy].score, digits)
        method = printable(describe_method(self.scores))
        name = self.name + (stored if self.stored else "")
        own = [f"{self.scores.metric_means.get(x, _BLANK):.4g}" for x in metrics]
        return [self.task, name, self.track, score, f"{self.ratio:.3f}", *own, method]


@dataclass(frozen=True, repr=False)
class Board:
    """Policies' scores on the first `n_drops` test drops of some tasks. It prints as a table."""

    rows: list[Row]
    n_drops: int
    own: tuple[str, ...] = ()  # the user's policies
    metrics: tuple[str, ...] = ()

    def result(self, task: str, policy: str) -> Result | None:
        """Return one policy's `Result` on one task, or None if it is left out there."""
        return {(row.task, row.policy): row.result for row in self.rows}[task, policy]

    @property
    def tasks(self) -> list[str]:
        """The tasks, in order."""
        return list(dict.fromkeys(row.task for row in self.rows))

    @property
    def headers(self) -> list[str]:
        """Those of its table."""
        return [*_HEADERS[:-1], *map(printable, self.metrics), _HEADERS[-1]]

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
        marked = any(row.scores and not row.scores.achievable for row in self.rows)
        return (
            "The score is the GM in Mbit/s, or with traffic the share of packets on time. Brackets "
            "are 95% intervals, and ratios are paired. In the beams track a policy chooses only "
            "beams, and all else is open."
            + (" A star marks what no BS can achieve." if marked else "")
        )

    def rows_of(self, task: str) -> list[Row]:
        """Return a task's rows, track by track, and last those that are left out."""
        rows = [row for row in self.rows if row.task == task]
        return sorted(rows, key=lambda row: ["beams", "open", ""].index(row.track))

    def notes(self, tasks: list[str]) -> list[str]:
        """Return why policies are left out of some of these tasks, and which drops scored 0."""
        left_out: dict[tuple[str, str], list[str]] = {}
        for row in (row for row in self.rows if row.result is None and row.task in tasks):
            left_out.setdefault((row.name, row.reason), []).append(row.task)
        return [
            f"{name} is left out of {', '.join(where)}: {printable(' '.join(why.split()))}"
            for (name, why), where in left_out.items()
        ] + zero_notes({f" of {task}": self._result_on(task) for task in tasks})

    def _result_on(self, task: str) -> Result:
        played = [row.result for row in self.rows if row.task == task and row.result]
        return replace(played[0], policies={k: x for r in played for k, x in r.policies.items()})

    def __repr__(self) -> str:
        cells = [row.cells(self.metrics) for task in self.tasks for row in self.rows_of(task)]
        table = table_text(self.headers, cells, texts=(0, 1, 2, len(self.headers) - 1))
        notes = self.notes(self.tasks)
        kept: dict[str, list[str]] = {}
        for row in (row for row in self.rows if row.kept):
            kept.setdefault(row.task, []).append(printable(row.policy))
        notes += [
            f"Kept from an earlier run, on {task}: {'; '.join(x)}" for task, x in kept.items()
        ]
        if any(row.kept and row.policy in self.own for row in self.rows):
            notes += [KEPT]
        if any(row.stored for row in self.rows):
            notes += ["Stored scores come with the package. --play-all plays those rows anew."]
            notes[-1] += " Only then do they have your metrics." if self.metrics else ""
        return "\n".join([self.origin, self.legend, "", table, *[""] * bool(notes), *notes])

    def as_markdown(self) -> str:
        """Return the table as Markdown."""

        def escaped(text: str) -> str:
            return re.sub(r"([\\`*_<>|&$~!#]|\](?=[(\[]))", r"\\\1", text)

        cells = [
            [*map(escaped, row.cells(self.metrics))]
            for task in self.tasks
            for row in self.rows_of(task)
        ]
        notes = "".join(f"\n{escaped(note)}\n" for note in self.notes(self.tasks))
        table = markdown_table([*map(escaped, self.headers)], cells)
        return f"{self.origin}\n{self.legend}\n\n{table}{notes}"

    def as_latex(self) -> str:
        """Return a table for each task, for the booktabs package."""
        dagger = " A dagger marks stored scores." if any(row.stored for row in self.rows) else ""
        tables = [
            latex_tables(
                self.headers[1:-1],
                [row.cells(self.metrics, "†")[1:] for row in self.rows_of(task)],
                f"The task {task}.",
                (
                    f"{self.origin} {self.legend} Italics give a policy's own method.{dagger}"
                    if task == self.tasks[0]
                    else ""
                ),
                self.notes([task]),
            )
            for task in self.tasks
        ]
        return "\n".join([f"% format_version {FORMAT_VERSION}", *tables])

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
        for task, policy, result, reason, _, stored in self.rows:
            if result is None:
                tasks[task]["left_out"][policy] = reason
            else:
                tasks[task]["policies"] |= result.to_dict()["policies"]
                tasks[task]["policies"][policy]["stored"] = stored
        about = {"format_version": FORMAT_VERSION, "version": mmwave_gym.__version__}
        return (
            json.dumps(
                about | {"split": "test", "seeds": list(range(self.n_drops)), "tasks": tasks}
            )
            + "\n"
        )

    def records(self) -> list[dict[str, Any]]:
        """Return a row for each task and policy. What does not apply is NaN."""
        rows = []
        for task, policy, result, reason, _, stored in self.rows:
            row: dict[str, Any] = {
                "task": task,
                "policy": policy,
                "left_out": reason,
                "id": env_id(task),
            }
            row |= {"first_seed": 0, "drops": self.n_drops, "version": mmwave_gym.__version__}
            row |= {"format_version": FORMAT_VERSION, "stored": stored}
            if result is not None:
                service, scores = result.services[policy], result.policies[policy]
                figures = (*service.score, *result.ratios[policy], *service[1:])
                row |= zip(BENCHMARK[2:], figures, strict=False)
                row |= {name: getattr(scores, name) for name in _TRAITS}
                row |= {"method": describe_method(scores), "seeds": len(scores.gm)}
                row["zero_drops"] = len(result.zero_drops().get(policy, ()))
            row = {name: math.nan if row.get(name) is None else row[name] for name in BENCHMARK}
            for name in self.metrics:
                mean = result.policies[policy].metric_means.get(name, _BLANK) if result else _BLANK
                row |= zip((name, f"{name}_low", f"{name}_high"), mean, strict=True)
            rows.append(row)
        return rows

    def to_frame(self) -> Any:
        """Return those rows as a pandas frame."""
        return frame_of(self.records())

    def outputs(self, folder: Path) -> dict[Path, bytes]:
        """Return its files."""
        from mmwave_lab.results.board_plot import draw_board
        from mmwave_lab.results.plots import picture_bytes

        texts = self.as_json(), csv_text(self.records()), self.as_markdown(), self.as_latex()
        data = [*map(files.encoded, texts), picture_bytes(draw_board(self), "png", 100)]
        return {folder / name: each for name, each in zip(FILES, data, strict=True)}

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `benchmark.json`, `.csv`, `.md`, `.tex` and `.png` into a folder."""
        files.write_new(self.outputs(Path(folder)), overwrite)
