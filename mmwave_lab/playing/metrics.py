"""A user's own measures: functions of the view, which are averaged over each drop."""

from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.envs.cells import AgentCells
from mmwave_gym.envs.observations.observer import checked_numbers
from mmwave_gym.envs.view import View
from mmwave_gym.user_code.code import Code, as_code
from mmwave_lab.playing.world import World
from mmwave_lab.results.columns import EVALUATION


def check_metrics(metrics: Any, columns: Iterable[str] = ()) -> dict[str, Code]:
    """Return a user's metrics by name, loaded. `columns` are the command's further ones."""
    if not isinstance(metrics := {} if metrics is None else metrics, Mapping):
        raise InputTypeError(
            f"metrics must be a dict from names to functions, not {type(metrics).__name__}."
        )
    taken = {*EVALUATION, *columns, *(f"{x}_{end}" for x in metrics for end in ("low", "high"))}
    for name in metrics:
        if not isinstance(name, str) or not name.strip():
            raise InputTypeError(f"A metric's name must be a text, not {name!r}.")
        if name.strip().lower().replace(" ", "_") in taken:
            raise InputError(f"The metric {name!r} has the name of a column. Choose another.")
    return {name: as_code("metric", each) for name, each in metrics.items()}


class Meter:
    """Sums the metrics over the steps of some drops that are played side by side.

    Attributes:
        seconds: The time that the metrics took, which is not the policy's.
        steps: If someone watches the world, each metric's values [cells, UEs] in every step.
    """

    def __init__(self, world: World) -> None:
        self._metrics, self._sums = world.metrics, dict[str, Any]()
        self.steps = {name: list[Any]() for name in world.metrics if world.watch}
        self._n_steps, self.seconds = 0, 0.0

    def read(self, cells: Any) -> None:
        """Call each metric, after a step."""
        start, self._n_steps = perf_counter(), self._n_steps + 1
        for name, code in self._metrics.items():
            assert isinstance(cells, AgentCells)
            who, n_ues = f"{code}, of the column {name!r},", cells.config.n_ues
            found = checked_numbers(who, code.function(View(cells)), np.ones(cells.n_cells, bool))
            if found.shape[1:] not in ((), (n_ues,)):
                raise InputError(
                    f"{who} must have shape [cells] or [cells, UEs], here [{cells.n_cells}] or "
                    f"[{cells.n_cells}, {n_ues}], not {list(found.shape)}."
                )
            if np.isinf(found).any():
                raise InputError(f"{who} must be finite, not {found[np.isinf(found)][0]}.")
            if self.steps:
                self.steps[name].append(found.reshape(len(found), -1) * np.ones(n_ues))
            means = found.astype(float).reshape(len(cells.everyone), -1).mean(axis=1)
            self._sums[name] = self._sums.get(name, 0.0) + means
        self.seconds += perf_counter() - start

    def found(self, number: int = 0) -> dict[str, Any]:
        """Return one drop's `metrics`, which are means over steps, sites and UEs, and `steps`."""
        means = {name: float(sums[number]) / self._n_steps for name, sums in self._sums.items()}
        return {"metrics": means, "steps": self.steps}
