"""The paper's two relaxations. No schedule achieves them, and they prove nothing about GM."""

from typing import ClassVar

import numpy as np

from baselines.link_sets import best_per_rbl
from baselines.offline import ExhaustiveSearch, PaperOptimum, Table
from baselines.scheduler import refuse_sites
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import Curve
from mmwave_gym.scheduling.block import MegaBlock


class Relaxation(ExhaustiveSearch):
    """A baseline whose throughputs `transmit` would not grant."""

    answers = "throughput"
    achievable = False
    own_layers: ClassVar = {"power": "convex"}

    def check_cell(self, config: Config) -> None:
        """Refuse all but the paper's ideal cell."""
        refuse_sites(config, "the paper's relaxations")
        for name in ("traffic", "report_delay", "report_noise", "margin_db", "margin_step_db"):
            if (value := getattr(config, name)) != (default := getattr(Config, name)):
                raise InputError(
                    f"{name} must be {default!r} for the paper's relaxations, not {value!r}: they "
                    "send nothing, so no stream of theirs can fail or empty a queue."
                )

    def throughput(self, block: MegaBlock) -> Floats:
        """Return what each UE would get in one mega block, in Mbit/s."""
        table = self._tabulate(block)
        chosen = self._link_set_per_rbl(table)
        links, rate = table.sets.links[chosen], self._replay(table, chosen)[1]
        served = links >= 0
        total = np.bincount(block.ue_of[links[served]], rate[served], len(block.average_rate))
        return total.astype(float)

    def _link_set_per_rbl(self, table: Table) -> Ints:
        raise NotImplementedError


class OfflineUpper(Relaxation, PaperOptimum):
    """`offline` with the rates of the upper curve, which no MCS reaches."""

    _on_curve = True

    def __init__(self, config: Config) -> None:
        if config.precoder != "zf":
            raise InputError(
                f"precoder must be 'zf' for offline-upper, not {config.precoder!r}: with "
                "interference its power step is not convex. bound works with both."
            )
        super().__init__(config)
        self._rules = self._rules._replace(curve=Curve.of(config, upper=True))

    def _link_set_per_rbl(self, table: Table) -> Ints:
        return self._choose(table)[1]


class OfflineNoConB(Relaxation):
    """`offline` as if each RBL could have beams of its own."""

    def _link_set_per_rbl(self, table: Table) -> Ints:
        everything = np.arange(len(table.sets.links))
        return best_per_rbl(table.values, everything, len(table.block.channel))
