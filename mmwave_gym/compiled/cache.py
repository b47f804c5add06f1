"""The kernels' cache on disk, with a folder for each version of the source.

Left to itself, Numba keeps one index for a kernel through all its versions. It watches only the
kernel's own file, unpickles the index before it looks at the stamp, and writes the index before the
code. So it can run stale code, or crash on a class that has moved. In a folder of its own, a
version never meets another's files.
"""

import hashlib
import inspect
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import numba

_PREFIX = "kernels-"
_LOCK_TIMEOUT_S = 600


def cached_kernel(function: Callable[..., Any], variant: str = "", **options: Any) -> Any:
    """Return Numba's dispatcher of a function, with the cache if there is anywhere to write it.

    Each `variant` has files of its own, so that several processes can compile them at once.
    """
    with suppress(RuntimeError, OSError):
        # Numba knows where it may write: NUMBA_CACHE_DIR, __pycache__ or the user's cache.
        home = Path(numba.njit(cache=True)(function).stats.cache_path)
        folder = _claim(home, function.__module__.partition(".")[0], inspect.getfile(function))
        folder /= variant and hashlib.sha256(variant.encode()).hexdigest()[:8]
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled = numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = before
        if Path(compiled.stats.cache_path).is_relative_to(folder):
            return compiled
    return numba.njit(**options)(function)


@contextmanager
def alone_in_cache(compiled: Any) -> Iterator[None]:
    """Let other processes wait for this kernel, and not compile it too."""
    with ExitStack() as held:
        if folder := compiled.stats.cache_path:
            with suppress(OSError, NotImplementedError):  # Some file systems have no locks.
                path = Path(folder, f"{compiled.__name__}.lock")
                held.enter_context(filelock.FileLock(path, timeout=_LOCK_TIMEOUT_S))
        yield


def _claim(home: Path, package: str, file: str) -> Path:
    """Return this version's folder in `home`. Its first use clears out the other versions."""
    in_package = hasattr(sys.modules.get(package), "__path__")
    own = _package_digest(package) if in_package else _digest(Path(file).parent.glob("*.py"))
    version = f"{numba.__version__} {_package_digest('mmwave_gym')} {own}"
    folder = home / f"{_PREFIX}{hashlib.sha256(version.encode()).hexdigest()[:16]}"
    if not folder.is_dir():
        for old in set(home.glob(f"{_PREFIX}*")) - {folder}:
            shutil.rmtree(old, ignore_errors=True)
        for loose in home.glob("*.nb[ic]") if in_package else ():
            loose.unlink(missing_ok=True)
    return folder


@cache
def _package_digest(package: str) -> str:
    folders = map(Path, sys.modules[package].__path__)
    return _digest(file for folder in folders for file in folder.rglob("*.py"))


def _digest(files: Iterator[Path]) -> str:
    named = (file.name.encode() + file.read_bytes() for file in sorted(files))
    return hashlib.sha256(b"".join(named)).hexdigest()
