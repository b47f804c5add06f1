"""Compiling the kernels of several kinds of cell at once, each on a core of its own."""

from collections.abc import Sequence
from functools import partial

import joblib
from numba.core import event

from mmwave_gym.config import Config
from mmwave_gym.envs.single import MmWaveEnv
from mmwave_lab.playing.workers import run_tasks


class _NotCachedError(Exception):
    pass


class _Refusal(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        raise _NotCachedError

    def on_end(self, _: object) -> None:
        pass


def compile_envs(cells: Sequence[Config], jobs: int | None) -> None:
    """Fill the cache for the envs of these cells, if that needs more than one process's work."""
    kinds = {(cell.is_ideal, cell.n_sites > 1): cell for cell in cells}
    jobs = min(len(kinds), jobs or joblib.cpu_count())
    if jobs > 1 and not all(map(_is_cached, kinds.values())):
        list(run_tasks({kind: partial(_start, cell) for kind, cell in kinds.items()}, jobs=jobs))


def _is_cached(cell: Config) -> bool:
    try:
        with event.install_listener("numba:compile", _Refusal()):
            _start(cell)
    except _NotCachedError:
        return False
    return True


def _start(cell: Config) -> None:
    MmWaveEnv(config=cell).reset(seed=0)
