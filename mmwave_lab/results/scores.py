"""What an evaluation found, and the figures that sum it up."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmwave_gym.config import Config
from mmwave_lab.results.statistics import Estimate, Floats, estimate, jain_index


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
class Comparison:
    """Some policies' scores on the same drops.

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
