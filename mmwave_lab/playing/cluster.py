"""Joining an existing Ray cluster."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from mmwave_gym.checks import InputError, MissingExtraError

TIMEOUT_S = 20


@contextmanager
def ray_backend(address: str) -> Iterator[tuple[Any, type[Exception]]]:
    """Yield joblib's back end for the cluster, and the error that means a worker died."""
    try:
        import ray
        from ray.util.joblib.ray_backend import RayBackend
        from ray.util.multiprocessing import Pool
    except ImportError:
        raise MissingExtraError.of("ray", "A Ray address needs Ray") from None

    class StreamingBackend(RayBackend):  # type: ignore[misc]
        # Answers arrive one by one in any case. Passing them on at once lets the caller keep them.
        supports_return_generator = True
        _pool: Any

        def effective_n_jobs(self, n_jobs: int) -> int:
            # Told of one worker, joblib would run the tasks in the caller.
            return max(_n_workers(n_jobs), 2)

        def configure(self, n_jobs: int = 1, parallel: Any = None, **_: Any) -> int:
            self._pool, self.parallel = Pool(_n_workers(n_jobs)), parallel
            return self.effective_n_jobs(n_jobs)

        def terminate(self) -> None:
            # The stock way kills workers while they leave, which Ray then reports as deaths.
            if self._pool is not None:
                self._pool.close()
                self._pool.join()
            self._pool = None

        def abort_everything(self, ensure_ready: bool = True) -> None:
            super().terminate()

    def _n_workers(n_jobs: int) -> int:
        if not (cores := int(ray.cluster_resources().get("CPU", 0))):
            raise InputError(f"The Ray cluster at {address} has no CPUs for workers.")
        return cores if n_jobs == -1 else min(n_jobs, cores)

    joined_here = not ray.is_initialized()
    if joined_here:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        _check_answers(address)
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    try:
        yield StreamingBackend(), ray.exceptions.RayActorError
    finally:
        if joined_here:
            ray.shutdown()


def joined(address: str | None) -> AbstractContextManager[Any]:
    """Stay in a cluster, if there is one, through many calls that would each join it anew."""
    return nullcontext() if address is None else ray_backend(address)


def _check_answers(address: str) -> None:
    """Try the address from another process, since `ray.init` would go on trying for minutes."""
    if address != "auto" and not address.rpartition(":")[2].isdigit():
        raise InputError(f"ray_address must be HOST:PORT or 'auto', not {address!r}.")
    probe = [sys.executable, "-c", "import ray, sys; ray.init(sys.argv[1])", address]
    try:
        subprocess.run(probe, capture_output=True, timeout=TIMEOUT_S, check=True)
    except subprocess.SubprocessError:
        raise InputError(
            f"No Ray cluster answered at {address} within {TIMEOUT_S} s. Check the address, "
            "RAY_AUTH_TOKEN, and that the cluster runs the same versions of Python and Ray."
        ) from None
