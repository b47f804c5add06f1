"""Running tasks on this machine's cores, or on a Ray cluster, through joblib."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from mmwave_gym import checks
from mmwave_gym.user_code.reading import programs_read, reading_once
from mmwave_lab.playing.cluster import ray_backend

_Key = TypeVar("_Key", bound=Hashable)
_Answer = TypeVar("_Answer")
ATTEMPTS = 3


def run_tasks(
    tasks: Mapping[_Key, Callable[[], _Answer]],
    *,
    jobs: int | None,
    ray_address: str | None = None,
    progress: str | None = None,
) -> Iterator[tuple[_Key, _Answer]]:
    """Yield each task's key and answer as it ends. If a worker dies, run the unfinished again.

    `jobs` of None or -1 means every core. `progress` is the title of a progress bar.
    """
    jobs = -1 if jobs in (None, -1) else checks.integer("jobs", jobs, 1, 100_000)
    waiting, failures = dict(tasks), 0
    run = partial(joblib.delayed(_run), programs_read())
    # Inside a worker of its own joblib would pick threads, which share the global generators.
    local: Any = nullcontext(("loky", TerminatedWorkerError))
    with (
        ray_backend(ray_address) if ray_address is not None else local as (backend, died),
        _bar(progress is not None) as bar,
    ):
        done = bar.add_task(progress or "", total=len(tasks))
        while waiting:
            pool = joblib.Parallel(jobs, backend, return_as="generator_unordered", batch_size=1)
            try:
                for key, answer in pool([run(*task) for task in waiting.items()]):
                    del waiting[key]
                    failures = 0
                    bar.advance(done)
                    yield key, answer
            except died as error:
                failures += 1
                if failures == ATTEMPTS:
                    raise OSError(
                        f"Workers died {ATTEMPTS} times in a row. If memory ran out, lower jobs."
                    ) from error


def _run(
    programs: dict[str, bytes], key: _Key, task: Callable[[], _Answer]
) -> tuple[_Key, _Answer]:
    with reading_once(programs):
        return key, task()


def _bar(shown: bool) -> AbstractContextManager[Progress]:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=console, transient=True)
    # A hidden bar is never started: older versions of rich print an empty line when one stops.
    return bar if shown and console.is_terminal else nullcontext(bar)
