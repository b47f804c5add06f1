"""Where a user's policy comes from, in the caller and again in each worker."""

import io
import os
import pickle
import pkgutil
import sys
import types
from collections.abc import Iterator
from contextlib import AbstractContextManager, chdir, contextmanager
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any, Protocol

import cloudpickle

from mmwave_gym import checks
from mmwave_gym.checks import InputError

MAX_SENT_BYTES = 2**28
_NEVER_HIDDEN = {*sys.stdlib_module_names, "__main__", "mmwave_gym", "mmwave_lab"}


class Source(Protocol):
    """A policy. It can always be pickled, though it may then fail to open."""

    def opened(self) -> AbstractContextManager[Any]:
        """Yield the policy, in the surroundings that it needs to be called in."""


class _Limited(io.BytesIO):
    def write(self, data: Any, /) -> int:
        if self.tell() + memoryview(data).nbytes > MAX_SENT_BYTES:
            raise ValueError(f"it holds over {MAX_SENT_BYTES >> 20} MiB")
        return super().write(data)


class Given:
    """An object that the caller passed. A worker gets a copy, if one can be made."""

    def __init__(self, policy: Any) -> None:
        self._policy = policy
        self._pickled: bytes | str | None = None  # or why it cannot be

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the policy."""
        if not hasattr(self, "_policy"):
            if not isinstance(self._pickled, bytes):
                raise pickle.PicklingError(self._pickled)
            self._policy = pickle.loads(self._pickled)
        yield self._policy

    def __getstate__(self) -> dict[str, Any]:
        if self._pickled is None:
            try:
                cloudpickle.dump(self._policy, file := _Limited())
                self._pickled = file.getvalue()
            except Exception as error:
                self._pickled = str(error)
        return {"_pickled": self._pickled}


class InModule:
    """`module:name`, which each process imports for itself."""

    def __init__(self, module: str, name: str) -> None:
        self.module, self._name = module, name
        look_in()

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the policy."""
        with _importing(self.module, self._name):
            if self.module not in sys.modules:
                invalidate_caches()
            module = import_module(self.module)
        yield _attribute(module, self.module, self._name)


class InFile:
    """`file.py:name`, which each process runs for itself, much as `python file.py` would.

    The modules beside the file are its own, so two policies may each have their `helpers`.
    """

    def __init__(self, file: str, name: str) -> None:
        self._file, self._name, self._path = file, name, Path(file).expanduser().resolve()
        self._working_folder = Path.cwd()
        self._module: types.ModuleType | None = None
        self._own: dict[str, types.ModuleType] = {}
        look_in()

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield the policy, with its folder first on the path and its modules in place."""
        with _importing(self._file, self._name):
            source = self._path.read_bytes() if self._module is None else b""
        with chdir(self._working_folder), self._own_modules():
            if self._module is None:
                with _importing(self._file, self._name):
                    self._module = self._run(source)
                self._working_folder = Path.cwd()
            yield _attribute(self._module, self._file, self._name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_module": None, "_own": {}, "_working_folder": Path.cwd()}

    @property
    def _module_name(self) -> str:
        stem = self._path.stem
        return stem if stem.isidentifier() and stem not in _NEVER_HIDDEN else "_policy_file"

    def _run(self, source: bytes) -> types.ModuleType:
        module = sys.modules[self._module_name] = types.ModuleType(self._module_name)
        module.__file__, module.__package__ = str(self._path), ""
        invalidate_caches()
        # A file that parses its flags at the top must not get ours.
        arguments, sys.argv = sys.argv, [self._file]
        try:
            exec(compile(source, self._path, "exec"), vars(module))
        finally:
            sys.argv = arguments
        return module

    @contextmanager
    def _own_modules(self) -> Iterator[None]:
        folder = str(self._path.parent)
        beside = {each.name for each in pkgutil.iter_modules([folder])} - _NEVER_HIDDEN
        clashing = {name for name in beside if not _is_in(folder, name)} | {self._module_name}
        hidden = _take_modules(clashing | {name.partition(".")[0] for name in self._own})
        before = set(sys.modules)
        sys.modules.update(self._own)
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            new = {name for name in set(sys.modules) - before if _is_in(folder, name)}
            self._own = _take_modules(new | {self._module_name})
            sys.modules.update(hidden)
            if folder in sys.path:
                sys.path.remove(folder)


def look_in(*folders: Path) -> None:
    """Let imports find the user's modules, there and in the working folder.

    The installed command does not look in that by itself.
    """
    for folder in (Path.cwd(), *folders):
        if str(folder.absolute()) not in sys.path:
            sys.path.append(str(folder.absolute()))


def _is_in(folder: str, name: str) -> bool:
    """Whether the module of this name is loaded, and is a file or a folder right in `folder`."""
    found = getattr(sys.modules.get(name), "__dict__", {})
    homes = found.get("__path__") or [found.get("__file__")]
    return "." not in name and any(
        home and Path(os.path.realpath(Path(home).parent)) == Path(folder) for home in homes
    )


def _take_modules(packages: set[str]) -> dict[str, types.ModuleType]:
    names = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def _importing(home: str, name: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}"
        raise InputError(f"The policy {home}:{name} cannot be imported: {reason}.") from error


def _attribute(found: Any, home: str, name: str) -> Any:
    for part in name.split("."):
        if not hasattr(found, part):
            raise InputError(f"{home} has no {part!r}.{checks.suggestion(part, dir(found))}")
        found = getattr(found, part)
    return found
