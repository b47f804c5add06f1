"""The user's files during one command. We read each once, and watch those that their code opens.

So a file that is saved while a sweep runs cannot give one curve from two programs.
"""

import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from mmwave_gym.user_code.origin import OURS, is_users, is_users_file


class Reading:
    """What a command has read, by absolute path.

    Attributes:
        contents: Of the files that we read.
        watched: The size and time of those that the user's code opened, when it first did.
        used: The paths of both kinds, since the set was last cleared.
    """

    def __init__(self, contents: Mapping[str, bytes]) -> None:
        self.contents, self.watched, self.used = dict(contents), dict[str, Any](), set[str]()

    def changed(self) -> list[str]:
        """Return the watched files that are no longer as they were."""
        return [path for path, then in self.watched.items() if _stamp(path) != then]


_present: ContextVar[Reading | None] = ContextVar("reading", default=None)


@contextmanager
def reading_once(programs: Mapping[str, bytes] = {}) -> Iterator[Reading]:
    """Make what is inside one command, or a part of the one that is under way.

    `programs` are the `programs_read` of another process, whose command this one serves.
    """
    _install_hooks()
    if (reading := _present.get()) is not None:
        reading.contents = {**programs, **reading.contents}
        yield reading
        return
    token = _present.set(reading := Reading(programs))
    try:
        yield reading
    finally:
        _present.reset(token)
    for path in reading.changed():
        warnings.warn(
            f"{path} changed while your code was reading it, so these scores may come from two "
            "versions of it. Run this again.",
            stacklevel=4,
        )


def read_once(path: str | Path) -> bytes:
    """Return a file's bytes, as they were when the present command first asked for them."""
    if (reading := _present.get()) is None:
        return Path(path).read_bytes()
    if (name := str(Path(path).absolute())) not in reading.contents:
        reading.contents[name] = Path(path).read_bytes()
    reading.used.add(name)
    return reading.contents[name]


def programs_read() -> dict[str, bytes]:
    """Return the Python files that the present command has read."""
    contents = reading.contents if (reading := _present.get()) else {}
    return {path: text for path, text in contents.items() if path.endswith(".py")}


class _Loader(SourceFileLoader):
    """Imports the user's modules. It skips their bytecode too, which misses a quick edit."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> Any:
        spec = PathFinder.find_spec(name, path, target) if _present.get() else None
        if spec and type(spec.loader) is SourceFileLoader and is_users_file(spec.loader.path):
            spec.loader = cls(name, spec.loader.path)
        return spec

    def get_code(self, fullname: str) -> Any:
        return compile(read_once(self.path), self.path, "exec", dont_inherit=True)


@cache
def _install_hooks() -> None:
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _Loader)
    sys.addaudithook(_watch)


def _watch(event: str, arguments: tuple[Any, ...]) -> None:
    """Note a file that is opened for reading, if the user's code asks for that and not ours."""
    if event != "open" or (reading := _present.get()) is None:
        return
    if isinstance(arguments[0], int) or arguments[2] & (os.O_WRONLY | os.O_RDWR):
        return
    path, frame = str(Path(os.fsdecode(arguments[0])).absolute()), sys._getframe().f_back
    while frame is not None:
        home = str(frame.f_globals.get("__name__"))
        if home.partition(".")[0] in (*OURS, "importlib", "linecache"):
            return
        if is_users(home) and (stamp := _stamp(path)):
            reading.watched.setdefault(path, stamp)
            return reading.used.add(path)
        frame = frame.f_back


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        found = Path(path).stat()
    except (OSError, ValueError):
        return None
    is_data = Path(path).is_file() and not path.startswith(("/proc/", "/sys/"))
    return (found.st_size, found.st_mtime_ns) if is_data else None
