"""What every baseline has."""

from typing import ClassVar

from mmwave_gym.compiled.jit import Ints
from mmwave_gym.config import Config
from mmwave_gym.scheduling.rules import rules_of


class Baseline:
    """A policy for the cell of `config`."""

    own_layers: ClassVar[dict[str, str]] = {}
    """The inner layers that it brings along, in place of the configured ones."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._rules = rules_of(config.replace(**self.own_layers))

    def reset(self, seed: int | None = None) -> None:
        """Begin a drop."""

    def check_size(self, beam_of: Ints, n_beams: int, n_rbls: int) -> None:
        """Refuse a drop on which the search would not end in practice."""
