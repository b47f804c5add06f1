"""What an evaluation found, and the figures that sum it up."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.config import BLOCK_MS, Config
from mmwave_gym.score import drop_score
from mmwave_gym.seeds import SPLITS
from mmwave_gym.tasks import task_of
from mmwave_lab.results.statistics import Estimate, Floats, estimate, jain_index

_NO_LAYERS = {"reward", "observation"}  # parts of a method that change nothing that the cell does
_KEYS = {"gm": "gm_per_agent_and_drop", "throughput": "throughput_mbps"}


def without_nan(value: Any) -> Any:
    """Return plain numbers or nested lists, with None for NaN, which JSON lacks."""
    return np.ma.masked_array(value, np.isnan(value)).tolist()


@dataclass(frozen=True, eq=False)
class Scores:
    """One policy's drops. The first axis is over a group's agents, and has length 1 otherwise.

    Attributes:
        gm: [agents, drops], in Mbit/s.
        throughput: [agents, drops, UEs], each UE's mean in Mbit/s. NaN for the bound.
        ms_per_block: The mean time of a decision, or NaN if it was not measured here.
        achievable: False for the relaxations, `exact-knowledge` and the bound.
        counts: Each [agents, drops, UEs]. Where streams can fail, `streams` and `failures`. With
            traffic, the packets `due`, `on_time` and `completed`, and the last's `delay_blocks`.
        own_precoder: Whether it brought a precoder, which the bound does not cover.
        method: The method fields that it brought, where they differ from the cell's.
        beams_only: Whether it chose only beams. None in results from before format 3.
        drops_at_once: The most drops that shared `ms_per_block`. None before format 5.
        metrics_per_agent: The user's own measures, each [agents, drops]. NaN where no cell played.
    """

    gm: Floats
    throughput: Floats
    ms_per_block: float
    achievable: bool
    counts: dict[str, NDArray[np.int64]] = field(default_factory=dict)
    own_precoder: bool = False
    method: dict[str, Any] = field(default_factory=dict)
    beams_only: bool | None = None
    drops_at_once: int | None = None
    metrics_per_agent: dict[str, Floats] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return it for JSON, under the keys that a policy has in a result's file."""
        found = {_KEYS.get(name, name): value for name, value in asdict(self).items()}
        found |= {key: without_nan(found[key]) for key in (*_KEYS.values(), "ms_per_block")}
        found["metrics_per_agent"] = {k: without_nan(x) for k, x in self.metrics_per_agent.items()}
        return found | {"counts": {name: each.tolist() for name, each in self.counts.items()}}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Scores":
        """Read it back. Earlier formats lack the later fields, whose defaults hold for them."""
        found = {name: saved[name] for name in cls.__dataclass_fields__ if name in saved}
        found |= {name: np.array(saved[key], float) for name, key in _KEYS.items()}
        found["counts"] = {k: np.array(n, np.int64) for k, n in found.get("counts", {}).items()}
        own = found.get("metrics_per_agent", {})
        found["metrics_per_agent"] = {name: np.array(each, float) for name, each in own.items()}
        found["ms_per_block"] = float(np.array(saved["ms_per_block"], float))
        return cls(**found)

    @property
    def metrics(self) -> dict[str, Floats]:
        """Each of the user's measures [drops], averaged over a group's agents."""
        return {name: each.mean(axis=0) for name, each in self.metrics_per_agent.items()}

    @cached_property
    def metric_means(self) -> dict[str, Estimate]:
        """Their means, with 95% intervals."""
        return {name: estimate(each) for name, each in self.metrics_per_agent.items()}

    @property
    def track(self) -> str | None:
        """It is "beams" if it chose only those, on the cell's own layers, and else "open"."""
        if self.beams_only is None:
            return None
        return "beams" if self.beams_only and set(self.method) <= _NO_LAYERS else "open"

    @property
    def score_per_agent_and_drop(self) -> Floats:
        """[agents, drops]: the GM with full buffers, and the share of packets on time otherwise."""
        return drop_score(self.gm, self.counts)

    @property
    def score_per_drop(self) -> Floats:
        """[drops], averaged over a group's agents."""
        per_drop: Floats = self.score_per_agent_and_drop.mean(axis=0)
        return per_drop

    @property
    def score(self) -> float:
        """The mean score."""
        return float(self.score_per_agent_and_drop.mean())

    @property
    def gm_mbps(self) -> float:
        """The mean GM."""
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


class Service(NamedTuple):
    """The rest of a row: the score, and how streams and packets fared. NaN where none apply."""

    score: Estimate
    failure_rate: float  # of all streams sent
    delay_ms: float  # the mean over completed packets, from their first mega block's start
    satisfied_ues: float  # the share with over 99% of their due packets on time, or none due


def is_satisfied(counts: Mapping[str, NDArray[np.int64]]) -> NDArray[np.bool_]:
    """Return [..., UEs]: whether over 99% of a UE's due packets were on time, or none was due."""
    due = counts["due"]
    satisfied: NDArray[np.bool_] = (100 * counts["on_time"] > 99 * due) | (due == 0)
    return satisfied


def service_of(counts: Mapping[str, NDArray[np.int64]], score: Estimate) -> Service:
    """Sum up the counts [..., UEs] of one or many drops."""

    def ratio(above: str, below: str) -> float:
        total = counts[below].sum() if below in counts else 0
        return float(counts[above].sum() / total) if total else np.nan

    satisfied = float(is_satisfied(counts).mean()) if "due" in counts else np.nan
    delay_ms = BLOCK_MS * ratio("delay_blocks", "completed")
    return Service(score, ratio("failures", "streams"), delay_ms, satisfied)


class TaskHeuristic(NamedTuple):
    """The heuristic on its task's own method, where the cell has taken over a run's."""

    task: str
    inherited: dict[str, Any]  # the run's method fields, which the cell's heuristic has too
    score: list[float]  # [drops]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Some policies' scores on the same drops.

    Attributes:
        config: The cell.
        seeds: The seed of each drop.
        policies: Each policy's `Scores`, by name.
        heuristic_gm: [drops], the reference of the ratios with full buffers.
        channels: The imported channels that were used, if any.
        heuristic_on_time: [drops], their reference with traffic.
        split: Whether the drops are for "test" or for "validation".
        reference: The policy that the others are also compared with, if any.
        task_heuristic: The benchmark's reference, if that is not this cell's heuristic.
        world: The name and the identity of the user's `arrivals` and `attenuation`, if any.
    """

    config: Config
    seeds: list[int]
    policies: dict[str, Scores]
    heuristic_gm: Floats
    channels: str | None = None
    heuristic_on_time: Floats | None = None
    split: str = "test"
    reference: str | None = None
    task_heuristic: TaskHeuristic | None = None
    world: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def task(self) -> str | None:
        """The task whose cell and world this is, if there is one."""
        return None if self.world else task_of(self.config)

    @property
    def metric_names(self) -> list[str]:
        """Those of the user's measures."""
        return list({k: None for each in self.policies.values() for k in each.metrics_per_agent})

    @property
    def drops(self) -> list[int]:
        """The drops' numbers in their split, as `--seed` and `--drop` take them."""
        first = 0 if self.channels else SPLITS[self.split].start
        return [seed - first for seed in self.seeds]

    @cached_property
    def ratios(self) -> dict[str, Estimate]:
        """Each policy's score over the reference's, or the heuristic's, with a paired interval."""
        if self.reference is None:
            return {name: each.ratio_to_heuristic for name, each in self.summaries.items()}
        below = self.policies[self.reference].score_per_agent_and_drop
        return {
            # A group is exactly as good as itself, whichever seeds are drawn.
            name: estimate(*[below.mean(axis=0)] * 2)
            if name == self.reference
            else estimate(each.score_per_agent_and_drop, below)
            for name, each in self.policies.items()
        }

    @cached_property
    def task_ratios(self) -> dict[str, Estimate]:
        """Each policy's score over that of the heuristic on the task's own method."""
        below = np.array(self.task_heuristic.score if self.task_heuristic else self.heuristic_score)
        return {k: estimate(x.score_per_agent_and_drop, below) for k, x in self.policies.items()}

    def zero_drops(self) -> dict[str, list[int]]:
        """Return the drops on which each policy scored 0, and the heuristic too, if any did."""
        scores = {name: each.score_per_agent_and_drop for name, each in self.policies.items()}
        if "heuristic" not in scores:
            scores["the heuristic"] = self.heuristic_score[None]
        found = {name: np.compress((x == 0).any(axis=0), self.drops) for name, x in scores.items()}
        return {name: drops.tolist() for name, drops in found.items() if len(drops)}

    @property
    def reference_score(self) -> Floats:
        """[drops], of the reference, or else of the heuristic."""
        if self.reference is None:
            return self.heuristic_score
        return self.policies[self.reference].score_per_drop

    def worst_drops(self, name: str, count: int = 3) -> dict[int, float]:
        """Return the drops on which a policy did worst against the reference, with its ratios."""
        own, below = self.policies[name].score_per_drop, self.reference_score
        ratios = {n: float(a / b) for n, a, b in zip(self.drops, own, below, strict=True) if b}
        return dict(sorted(ratios.items(), key=lambda item: item[1])[:count])

    @property
    def heuristic_score(self) -> Floats:
        """[drops], the reference of the ratios."""
        return self.heuristic_gm if self.heuristic_on_time is None else self.heuristic_on_time

    @cached_property
    def services(self) -> dict[str, Service]:
        """Each policy's score with its 95% interval, and its streams and packets."""
        return {
            name: service_of(
                each.counts,
                estimate(each.score_per_agent_and_drop)
                if self.config.has_traffic
                else self.summaries[name].gm,
            )
            for name, each in self.policies.items()
        }

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """Each policy's figures, with 95% intervals."""
        bound = next((each.gm[0] for each in self.policies.values() if each.is_bound), None)
        return {
            name: Summary(
                gm=estimate(scores.gm),
                ratio_to_heuristic=estimate(scores.score_per_agent_and_drop, self.heuristic_score),
                share_of_bound=(
                    Estimate(np.nan, np.nan, np.nan)
                    if bound is None or scores.own_precoder
                    else estimate(scores.gm, bound)
                ),
                sum_rate_mbps=float(scores.throughput.sum(axis=-1).mean()),
                p5_rate_mbps=float(np.percentile(scores.throughput, 5)),
                jain_index=jain_index(scores.throughput),
                starved_ues=np.nan if scores.is_bound else int((scores.throughput == 0).sum()),
            )
            for name, scores in self.policies.items()
        }
