"""An evaluation as users hold it, and its JSON and CSV files."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION, InputError
from mmwave_gym.config import Config
from mmwave_gym.seeds import SPLITS
from mmwave_lab.results.scores import Comparison, Scores, TaskHeuristic, service_of, without_nan
from mmwave_lab.results.statistics import Estimate, jain_index
from mmwave_lab.results.tables import as_text, describe_method


class Result(Comparison):
    """An evaluation. It prints as the table, and can be saved."""

    def __repr__(self) -> str:
        return as_text(self)

    @classmethod
    def beside(
        cls,
        heuristic: Scores,
        config: Config,
        seeds: Iterable[int],
        policies: dict[str, Scores],
        channels: str | None = None,
        split: str = "test",
        reference: str | None = None,
    ) -> "Result":
        """Return the result of `policies`, with the heuristic's scores as the reference."""
        on_time = heuristic.score_per_drop if config.has_traffic else None
        gm = heuristic.gm[0]
        return cls(config, list(seeds), policies, gm, channels, on_time, split, reference)

    def to_dict(self) -> dict[str, Any]:
        """Return what the JSON file holds."""
        policies = {}
        for name, scores in self.policies.items():
            figures = self.summaries[name]._asdict() | self.services[name]._asdict()
            for key in ("score", "gm", "ratio_to_heuristic", "share_of_bound"):
                figures[key], *figures[f"{key}_interval"] = figures[key]
            if self.reference is not None:
                key = "ratio_to_reference"
                figures[key], *figures[f"{key}_interval"] = self.ratios[name]
            if self.task_heuristic is not None:
                key = "ratio_to_task_heuristic"
                figures[key], *figures[f"{key}_interval"] = self.task_ratios[name]
            figures |= {"gm_per_drop": scores.gm_per_drop, "score_per_drop": scores.score_per_drop}
            figures["gm_mbps"] = figures.pop("gm")
            policies[name] = {key: without_nan(value) for key, value in figures.items()}
            policies[name] |= scores.to_dict() | {"track": scores.track}
            policies[name]["metrics"] = {
                key: {"mean": without_nan(mean), "interval": without_nan(ends)}
                | {"per_drop": without_nan(scores.metrics[key])}
                for key, (mean, *ends) in scores.metric_means.items()
            }
            policies[name]["zero_drops"] = self.zero_drops().get(name, [])
        return {
            "format_version": FORMAT_VERSION,
            "config": self.config.to_dict(),
            "task": self.task,
            "world": self.world,
            "channels": self.channels,
            "split": self.split,
            "seeds": self.seeds,
            "reference": self.reference,
            "heuristic_gm_per_drop": self.heuristic_gm.tolist(),
            "heuristic_score_per_drop": self.heuristic_score.tolist(),
            "task_heuristic": self.task_heuristic and self.task_heuristic._asdict(),
            "policies": policies,
        }

    def save_json(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write everything, in a file that `Result.load` reads."""
        files.check_target(Path(path), overwrite=overwrite)
        files.write_text(Path(path), json.dumps(self.to_dict(), allow_nan=False) + "\n")

    def save_csv(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a row for each policy, agent and drop."""
        files.check_target(Path(path), overwrite=overwrite)
        files.write_text(Path(path), csv_text(self.records()))

    def records(self) -> list[dict[str, Any]]:
        """Return a row for each policy, agent and drop. What does not apply is NaN."""
        rows, drops, below = [], self.drops, self.reference_score
        for name, scores in self.policies.items():
            per_drop = scores.score_per_agent_and_drop
            for (agent, drop), gm in np.ndenumerate(scores.gm):
                rates = scores.throughput[agent, drop]
                counts = {key: each[agent, drop] for key, each in scores.counts.items()}
                service = service_of(counts, Estimate(np.nan, np.nan, np.nan))._asdict()
                rows.append(
                    {
                        "policy": name,
                        "agent": agent,
                        "seed": self.seeds[drop],
                        "gm_mbps": float(gm),
                        "heuristic_gm_mbps": float(self.heuristic_gm[drop]),
                        "sum_rate_mbps": float(rates.sum()),
                        "min_rate_mbps": float(rates.min()),
                        "jain_index": jain_index(rates),
                        "achievable": scores.achievable,
                        "format_version": FORMAT_VERSION,
                        "score": float(per_drop[agent, drop]),
                        "heuristic_score": float(self.heuristic_score[drop]),
                        **{key: value for key, value in service.items() if key != "score"},
                        "method": describe_method(scores),
                        "split": self.split,
                        "drop": drops[drop],
                        "reference": "heuristic" if self.reference is None else self.reference,
                        "reference_score": float(below[drop]),
                        **{role: each["name"] for role, each in self.world.items()},
                        **{k: float(x[agent, drop]) for k, x in scores.metrics_per_agent.items()},
                    }
                )
        return rows

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each policy, agent and drop, as in the CSV."""
        return frame_of(self.records())

    def save_plot(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Draw the ratios to the heuristic, and how the UEs fared."""
        from mmwave_lab.results.plots import draw_result, save_figure

        files.check_target(Path(path), overwrite=overwrite)
        save_figure(draw_result(self), Path(path))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Result":
        """Read a JSON result."""
        with opened_json(path, "a result") as saved:
            return cls.from_dict(saved)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Result":
        """Read what `to_dict` gave, in any release."""
        policies = {name: Scores.from_dict(each) for name, each in saved["policies"].items()}
        gm, config = np.array(saved["heuristic_gm_per_drop"], float), Config(**saved["config"])
        on_time = np.array(saved["heuristic_score_per_drop"]) if config.has_traffic else None
        # Before format 4, all drops were test drops, and the heuristic the only reference.
        split = checks.choice("split", saved.get("split", "test"), SPLITS)
        own = TaskHeuristic(**found) if (found := saved.get("task_heuristic")) else None
        more = (
            saved["channels"],
            on_time,
            split,
            saved.get("reference"),
            own,
            saved.get("world", {}),
        )
        return cls(config, saved["seeds"], policies, gm, *more)


@contextmanager
def opened_json(path: str | PathLike[str], what: str) -> Iterator[dict[str, Any]]:
    """Yield one of our JSON files. Whatever is then found missing in it is an error of the file."""
    try:
        saved = json.loads(Path(path).read_bytes())
        checks.format_version(str(path), saved.get("format_version"))
        yield saved
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} cannot be read as {what}: {error!r}.") from None


def csv_text(records: list[dict[str, Any]]) -> str:
    """Return rows as CSV. Text stays text, and NaN is left empty."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(spreadsheet_text, records[0]))
    for record in records:
        writer.writerow(
            spreadsheet_text(x) if isinstance(x, str) else None if np.isnan(x) else x
            for x in record.values()
        )
    return text.getvalue()


def frame_of(records: list[dict[str, Any]]) -> Any:
    """Return rows as a pandas frame."""
    import pandas

    return pandas.DataFrame(records).drop(columns="format_version", errors="ignore")


def spreadsheet_text(text: str) -> str:
    """Return a user's text so that a spreadsheet does not run it as a formula."""
    return "'" + text if text.lstrip(" ").startswith(tuple("=+-@\t\r")) else text
