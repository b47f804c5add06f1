"""Taking an action in, and from that to a beam set: by a score for each slot, or by number."""

import itertools
import math
import reprlib
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import NDArray

from mmwave_gym.cell.steering import Steering
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Floats, Ints, inner, zeros
from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS, ActionLayout
from mmwave_gym.envs.observations.layout import SLOT, Singles
from mmwave_gym.scheduling.coefficients import top_beams

MAX_SETS = 4096


def list_beam_sets(n_slots: int, n_rf_chains: int) -> Ints:
    """Return the beam sets [actions, L] of the discrete env, in lexicographic order.

    Their entries are places in the shortlist: the slots of highest coefficient, in slot order, and
    as many of them as keep the sets to MAX_SETS. Where the sets are few, that is all the slots.
    """
    size = n_listed = min(n_rf_chains, n_slots)
    while n_listed < n_slots and math.comb(n_listed + 1, size) <= MAX_SETS:
        n_listed += 1
    return np.array(list(itertools.combinations(range(n_listed), size)), np.int64)


class Actions(NamedTuple):
    """The present action of each cell."""

    at: Steering
    numbers: Floats  # [cells, size]: those of all controls, with the beams' scores first
    set_number: Ints  # [cells]: the discrete action
    beam_sets: Ints  # [actions, L]; empty where actions are scores
    shortlist: Ints  # [cells, slots on the shortlist]

    @classmethod
    def allocate(
        cls, config: Config, n_cells: int, layout: ActionLayout, discrete: bool
    ) -> "Actions":
        """Make room for either kind of action."""
        sets = np.zeros((0, 1), np.int64)
        if discrete and tuple(layout.shapes) != BEAMS:
            raise InputError(
                f"The discrete env has the control 'beams' alone, not {tuple(layout.shapes)}. Take "
                "the id without 'Discrete', whose action is a Box."
            )
        if discrete:
            sets = list_beam_sets(config.n_slots, config.n_rf_chains)
        shortlist = zeros(n_cells, int(sets.max(initial=0)) + 1, dtype=np.int64)
        at = Steering(*(layout.starts.get(name, -1) for name in Steering._fields))
        return cls(at, zeros(n_cells, layout.size), zeros(n_cells, dtype=np.int64), sets, shortlist)

    def space(self) -> Space[Any]:
        """Return the space of one cell's actions."""
        if len(self.beam_sets):
            return Discrete(len(self.beam_sets))
        return Box(-1, 1, self.numbers.shape[1:], np.float32)

    def accept(self, action: Any, batch: tuple[int, ...], layout: ActionLayout) -> None:
        """Check and keep an action. `batch` has the axes of the envs and the sites, if any."""
        try:
            given = np.asarray(action)
        except (TypeError, ValueError):
            given = np.asarray(None)
        if n_sets := len(self.beam_sets):
            if given.dtype.kind not in "iu":
                raise InputTypeError(f"action must hold integers, not {reprlib.repr(action)}.")
            if given.shape not in (batch, (*batch, 1)):
                raise InputError(f"action must have shape {batch}, not {given.shape}.")
            if (wrong := given[(given < 0) | (given >= n_sets)]).size:
                raise InputError(f"action must be from 0 to {n_sets - 1}, not {wrong[0]}.")
            self.set_number[:] = given.ravel()
            return
        if given.dtype.kind not in "fiub":
            hint = " It is one flat array, whose parts split_action names." if layout.parts else ""
            raise InputTypeError(
                f"action must hold real numbers, not {reprlib.repr(action)}.{hint}"
            )
        if given.shape != (shape := batch + layout.shape):
            raise InputError(f"action must have shape {shape}{layout.parts}, not {given.shape}.")
        numbers = self.numbers
        numbers[...] = given if len(batch) < 2 else given.reshape(numbers.shape)
        # argmax stops at the first NaN, and costs less than any other search.
        if math.isnan(numbers.item(numbers.argmax())):
            where = np.argwhere(np.isnan(given))[0].tolist()
            raise InputError(
                f"action must hold numbers, but action{where} is NaN, in the control "
                f"{layout.control_at(where[-1])!r}."
            )

    def masks(self, n_beams: Ints) -> NDArray[np.bool_]:
        """Return [cells, actions]: true for the sets that name as few empty slots as any can."""
        return self.beam_sets[:, -1] < np.maximum(n_beams, self.beam_sets.shape[1])


@inner
def choose_beams(
    actions: Actions,
    cell: int,
    coefficients: Floats,
    n_beams: int,
    seen: Singles,
    n_columns: int,
    beams: Ints,
) -> None:
    """Write a cell's beam set. `seen` is the observation that its action answers."""
    scores = actions.numbers[cell] if actions.at.beams >= 0 else coefficients
    if len(actions.beam_sets):
        for slot in range(len(scores)):
            scores[slot] = seen[slot * (n_columns + len(scores)) + SLOT.relative_coefficient]
        top_beams(scores, actions.shortlist[cell])
        # Named slots score 1 and the rest tie, so the lowest of those replace any empty ones.
        for slot in range(len(scores)):
            scores[slot] = 0.0
        for place in actions.beam_sets[actions.set_number[cell]]:
            scores[actions.shortlist[cell, place]] = 1.0
    top_beams(scores[:n_beams], beams)
