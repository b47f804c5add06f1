"""What an evaluation found, and its JSON and CSV files."""

import csv
import io
import json
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mmwave_gym import checks, files
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_lab.statistics import Estimate, Floats, estimate, jain_index

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Scores:
    """One policy's drops. The first axis is over a group's agents, and has length 1 otherwise.

    Attributes:
        gm: [agents, drops], in Mbit/s.
        throughput: [agents, drops, UEs], each UE's mean in Mbit/s. NaN for the bound.
        ms_per_block: The mean time of a decision.
        achievable: False for the relaxations and the bound.
    """

    gm: Floats
    throughput: Floats
    ms_per_block: float
    achievable: bool

    @property
    def gm_mbps(self) -> float:
        """The score: the mean GM."""
        return float(self.gm.mean())

    @property
    def gm_per_drop(self) -> Floats:
        """[drops], averaged over a group's agents."""
        per_drop: Floats = self.gm.mean(axis=0)
        return per_drop

    @property
    def is_bound(self) -> bool:
        """Whether this is the bound, which says nothing of single UEs."""
        return bool(np.isnan(self.throughput).all())


class Summary(NamedTuple):
    """A row of the table. What does not apply is NaN."""

    gm: Estimate
    ratio_to_heuristic: Estimate
    share_of_bound: Estimate
    sum_rate_mbps: float
    p5_rate_mbps: float
    jain_index: float
    starved_ues: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An evaluation. It prints as the table.

    Attributes:
        config: The cell.
        seeds: The seed of each drop.
        policies: Each policy's `Scores`, by name.
        heuristic_gm: [drops], the reference of the ratios.
        channels: The imported channels that were used, if any.
    """

    config: Config
    seeds: list[int]
    policies: dict[str, Scores]
    heuristic_gm: Floats
    channels: str | None = None

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """Each policy's figures, with 95% intervals."""
        bound = next((each.gm[0] for each in self.policies.values() if each.is_bound), None)
        return {
            name: Summary(
                gm=estimate(scores.gm),
                ratio_to_heuristic=estimate(scores.gm, self.heuristic_gm),
                share_of_bound=(
                    Estimate(np.nan, np.nan, np.nan)
                    if bound is None
                    else estimate(scores.gm, bound)
                ),
                sum_rate_mbps=float(scores.throughput.sum(axis=-1).mean()),
                p5_rate_mbps=float(np.percentile(scores.throughput, 5)),
                jain_index=jain_index(scores.throughput),
                starved_ues=np.nan if scores.is_bound else int((scores.throughput == 0).sum()),
            )
            for name, scores in self.policies.items()
        }

    def __repr__(self) -> str:
        from mmwave_lab.report import as_text

        return as_text(self)

    def to_dict(self) -> dict[str, Any]:
        """Return what the JSON file holds."""
        policies = {}
        for name, scores in self.policies.items():
            figures = self.summaries[name]._asdict()
            for key in ("gm", "ratio_to_heuristic", "share_of_bound"):
                figures[key], *figures[f"{key}_interval"] = figures[key]
            figures |= {
                "gm_mbps": figures.pop("gm"),
                "ms_per_block": scores.ms_per_block,
                "achievable": scores.achievable,
                "gm_per_drop": scores.gm_per_drop,
                "gm_per_agent_and_drop": scores.gm,
                "throughput_mbps": scores.throughput,
            }
            policies[name] = {key: _without_nan(value) for key, value in figures.items()}
        return {
            "format_version": FORMAT_VERSION,
            "config": self.config.to_dict(),
            "channels": self.channels,
            "seeds": self.seeds,
            "heuristic_gm_per_drop": self.heuristic_gm.tolist(),
            "policies": policies,
        }

    def save_json(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write everything, in a file that `Result.load` reads."""
        files.check_target(Path(path), overwrite=overwrite)
        files.write_text(Path(path), json.dumps(self.to_dict(), allow_nan=False) + "\n")

    def save_csv(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a row for each policy, agent and drop."""
        files.check_target(Path(path), overwrite=overwrite)
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(_CSV_COLUMNS)
        for name, scores in self.policies.items():
            # A spreadsheet would run a name that starts like a formula.
            shown = "'" + name if name.lstrip(" ").startswith(tuple("=+-@\t\r")) else name
            for (agent, drop), gm in np.ndenumerate(scores.gm):
                rates = scores.throughput[agent, drop]
                figures = [gm, self.heuristic_gm[drop], rates.sum(), rates.min(), jain_index(rates)]
                row = [shown, agent, self.seeds[drop], *_without_nan(figures), scores.achievable]
                writer.writerow([*row, FORMAT_VERSION])
        files.write_text(Path(path), text.getvalue())

    def save_plot(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Draw the ratios to the heuristic, and the CDF of UE throughput."""
        from mmwave_lab.plots import draw_result, save_figure

        files.check_target(Path(path), overwrite=overwrite)
        save_figure(draw_result(self), Path(path))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Result":
        """Read a JSON result."""
        try:
            saved = json.loads(Path(path).read_bytes())
            checks.format_version(str(path), saved.get("format_version"), FORMAT_VERSION)
            policies = {
                name: Scores(
                    np.array(each["gm_per_agent_and_drop"], float),
                    np.array(each["throughput_mbps"], float),
                    each["ms_per_block"],
                    each["achievable"],
                )
                for name, each in saved["policies"].items()
            }
            reference = np.array(saved["heuristic_gm_per_drop"], float)
            return cls(
                Config(**saved["config"]), saved["seeds"], policies, reference, saved["channels"]
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} cannot be read as a result: {error!r}.") from None


_CSV_COLUMNS = (
    "policy",
    "agent",
    "seed",
    "gm_mbps",
    "heuristic_gm_mbps",
    "sum_rate_mbps",
    "min_rate_mbps",
    "jain_index",
    "achievable",
    "format_version",
)


def _without_nan(value: Any) -> Any:
    """Return plain numbers or nested lists, with None for NaN, which JSON lacks."""
    return np.ma.masked_array(value, np.isnan(value)).tolist()
