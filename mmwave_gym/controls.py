"""What an agent decides: the controls, and where each one's numbers lie in an action."""

import math
from collections import namedtuple
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config

CONTROLS = ("beams", "weights", "margins", "users", "power", "backoff")
BEAMS = CONTROLS[:1]
OBSERVATIONS = ("slots", "links", "channel")  # the built-in ones, to decide by


def check_controls(controls: Any) -> tuple[str, ...]:
    """Return the controls that a user named, in the order of an action."""
    words = controls.replace(",", " ").split() if isinstance(controls, str) else controls
    if not isinstance(words, Iterable) or not (words := list(words)):
        raise InputTypeError(f"controls must be some of {', '.join(CONTROLS)}, not {controls!r}.")
    named = {checks.choice("Each of controls", word, CONTROLS) for word in words}
    return tuple(name for name in CONTROLS if name in named)


class ActionLayout:
    """The parts of a cell's flat action.

    Attributes:
        shapes: Of each part, by its control.
        starts: Where each begins.
        size: The numbers in all. `shape` holds the same.
    """

    def __init__(self, controls: tuple[str, ...], config: Config) -> None:
        if "margins" in controls and config.knows_truth:
            raise InputError(
                "The control 'margins' needs a cell in which streams can fail, and here the BS "
                "knows the true channel. Set report_delay or report_noise, as walking does."
            )
        by_ue, by_rbl = (config.n_ues,), (config.n_rbls, config.n_links)
        shapes = dict(
            zip(CONTROLS, [(config.n_slots,), by_ue, by_ue, by_rbl, by_rbl, by_ue], strict=True)
        )
        self.shapes: dict[str, tuple[int, ...]] = {name: shapes[name] for name in controls}
        *starts, self.size = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self.shape = (self.size,)
        self.starts: dict[str, int] = dict(zip(controls, starts, strict=True))

    def split(self, action: Any) -> Any:
        """Return named views of an action [..., size], which is an array or a torch tensor."""
        action = action if hasattr(action, "reshape") else np.asarray(action)
        *batch, size = action.shape or (0,)
        if size != self.size:
            raise InputError(f"action must have {self.size} numbers{self.parts}, not {size}.")
        return _named(tuple(self.shapes))(
            *(
                action[..., start : start + math.prod(shape)].reshape(*batch, *shape)
                for start, shape in zip(self.starts.values(), self.shapes.values(), strict=True)
            )
        )

    @property
    def parts(self) -> str:
        """Each control's count of numbers, for an error. It is empty for the beams alone."""
        counts = ", ".join(f"{math.prod(shape)} for {name}" for name, shape in self.shapes.items())
        return f" ({counts})" if tuple(self.shapes) != BEAMS else ""

    def control_at(self, place: int) -> str:
        """Return the control that a place in the action belongs to."""
        return [name for name, start in self.starts.items() if start <= place][-1]


@cache
def _named(controls: tuple[str, ...]) -> Any:
    return namedtuple("Parts", controls)
