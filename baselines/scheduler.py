"""What every baseline has, and the traits by which the evaluator knows it."""

import warnings
from typing import Any, ClassVar, Literal

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Ints
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import MegaBlock, packed, with_priority
from mmwave_gym.scheduling.rules import rules_of


class Baseline:
    """A policy for the cell of `config`."""

    answers: ClassVar[Literal["allocation", "throughput", "gm"]] = "allocation"
    """What it gives: `schedule(block)` or `schedule_sites(blocks)`, `throughput(block)`, or
    `gm_limit(cell)` for a drop."""
    achievable: ClassVar[bool] = True
    """Whether a real BS could have its score."""
    beams_only: ClassVar[bool] = False
    """Whether it chooses only beams, and leaves the rest to the inner layers."""
    has_lp: ClassVar[bool] = False
    """Whether it takes `solver="lp"`, which sets `use_lp`."""
    has_size_limit: ClassVar[bool] = False
    """Whether it is a slow search, with a `check_size` that can refuse a drop."""
    own_layers: ClassVar[dict[str, str]] = {}
    """The inner layers that it brings along, in place of the configured ones."""
    own_priority: ClassVar[str | None] = None
    """The priority that it follows, in place of the cell's."""
    predicts: ClassVar[bool] = False
    """Whether it builds on the cell's own prediction and `expected-rate`. See `cell_method`."""
    reads_truth: ClassVar[bool] = False
    """Whether it plays the cell's true channels, known at once and with no margins."""
    hears_nobody: ClassVar[bool] = False
    """Whether it plays with no other site on the air."""

    use_lp = False
    _admitted: tuple[object, ...] = ()

    def __init__(self, config: Config) -> None:
        self.config = config
        self.check_cell(config)
        self._rules = rules_of(config.replace(**self.method | self.own_layers))

    @property
    def method(self) -> dict[str, Any]:
        """The method fields that it plays by, whatever the cell's are."""
        priority = {"priority": self.own_priority} if self.own_priority else {}
        return self.own_layers | priority | self.cell_method

    @property
    def cell_method(self) -> dict[str, Any]:
        """The method fields that the cell must have for it, since they make its belief and MCS."""
        if not self.predicts or self.config.has_exact_reports:
            return {}
        prediction = {"prediction_order": 12} if self.config.report_delay else {}
        return prediction | {
            "link_adaptation": "expected-rate",
            "margin_db": 0.0,
            "margin_step_db": 0.0,
        }

    def check_cell(self, config: Config) -> None:
        """Refuse a cell on which it has no meaning."""

    def check_block(self, block: MegaBlock) -> None:
        """Warn if a block is not of a cell with its `cell_method`."""
        if self.cell_method and "terms" not in block._given:
            fields = ", ".join(f"{name}={value!r}" for name, value in self.cell_method.items())
            warnings.warn(
                f"{type(self).__name__} scores less than it can, unless the env has {fields}. "
                "mmwave_lab.evaluate sees to that, if it is given the rule's name.",
                stacklevel=3,
            )

    def reset(self, seed: int | None = None) -> None:
        """Begin a drop."""

    def weighed(self, block: MegaBlock) -> MegaBlock:
        """Return the block with the weights to follow: its own, or else those of the config."""
        return with_priority(block, self._rules, insist=self.own_priority is not None)

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop on which the search would not end in practice."""

    def admit(self, block: MegaBlock) -> None:
        """Run `check_size`, unless the last block had the same beams and sizes."""
        view = packed(block)
        sizes = (view.beam_of.tobytes(), block.channel.shape)
        if sizes != self._admitted:
            self.check_size(view.beam_of, len(view.gram), len(block.channel))
            self._admitted = sizes


def refuse_traffic(config: Config, who: str, why: str) -> None:
    """Refuse a cell whose data can run out."""
    if config.has_traffic:
        raise InputError(
            f"traffic must be 'full-buffer' for {who}, not {config.traffic!r}: {why}. "
            "greedy works with traffic."
        )


def refuse_sites(config: Config, who: str) -> None:
    """Refuse a network of several sites."""
    if config.n_sites > 1:
        raise InputError(
            f"n_sites must be 1 for {who}, which knows of no other site, not {config.n_sites}. "
            "coordinated and isolated are for several."
        )
