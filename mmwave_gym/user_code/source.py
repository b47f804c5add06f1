"""Running a user's file or module, to get what `file.py:name` or `module:name` names."""

import os
import pkgutil
import re
import sys
import types
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.user_code.errors import in_full
from mmwave_gym.user_code.reading import programs_read, read_once

_NEVER_HIDDEN = {*sys.stdlib_module_names, "__main__", "mmwave_gym", "mmwave_lab"}


class Source:
    """`module:name` or `file.py:name`, which each process opens for itself.

    A file runs much as `python file.py` would. The modules beside it are its own, so two policies
    may each have their `helpers`.
    """

    def __init__(self, home: str, name: str) -> None:
        self.home, self._name, self._working_folder = home, name, Path.cwd()
        self.path = Path(home).expanduser().resolve() if home.endswith(".py") else None
        self._module: types.ModuleType | None = None
        self._own: dict[str, types.ModuleType] = {}
        look_in()

    @classmethod
    def named(cls, text: str) -> "Source | None":
        """Return the source that a text names, if it has that form."""
        match = re.fullmatch(r"(.+\.py|[\w.]+):(\w+(?:\.\w+)*)", text)
        return cls(*match.groups()) if match else None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield what it names, in the surroundings that it needs to be called in."""
        with chdir(self._working_folder), self._beside(self.path) if self.path else nullcontext():
            if self._module is None:
                if self.path and not (self.path.is_file() or str(self.path) in programs_read()):
                    raise InputError(f"It cannot be imported: there is no file {self.home}.")
                invalidate_caches()
                try:
                    self._module = self._run(self.path) if self.path else import_module(self.home)
                except (Exception, SystemExit) as error:
                    hint = (
                        ". Name it as package.module:name."
                        if "relative import" in str(error)
                        else ""
                    )
                    raise InputError(f"It cannot be imported: {in_full(error)}{hint}") from error
                self._working_folder = Path.cwd()
            found = self._module
            for part in self._name.split("."):
                if not hasattr(found, part):
                    hint = checks.suggestion(part, dir(found))
                    raise InputError(f"{self.home} has no {part!r}.{hint}")
                found = getattr(found, part)
            yield found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_module": None, "_own": {}, "_working_folder": Path.cwd()}

    def _run(self, path: Path) -> types.ModuleType:
        module = sys.modules[_module_name(path)] = types.ModuleType(_module_name(path))
        module.__file__, module.__package__ = str(path), ""
        # A file that parses its flags at the top must not get ours.
        arguments, sys.argv = sys.argv, [self.home]
        try:
            exec(compile(read_once(path), path, "exec"), vars(module))
        finally:
            sys.argv = arguments
        return module

    @contextmanager
    def _beside(self, path: Path) -> Iterator[None]:
        folder, name = str(path.parent), _module_name(path)
        beside = {each.name for each in pkgutil.iter_modules([folder])} - _NEVER_HIDDEN
        clashing = {each for each in beside if not _is_in(folder, each)}
        hidden = _take_modules({name, *clashing, *(each.partition(".")[0] for each in self._own)})
        before = set(sys.modules)
        sys.modules.update(self._own)
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            new = {each for each in set(sys.modules) - before if _is_in(folder, each)}
            self._own = _take_modules({name, *new})
            sys.modules.update(hidden)
            if folder in sys.path:
                sys.path.remove(folder)


def look_in(*folders: Path) -> None:
    """Let imports find modules there and in the working folder, as an installed command won't."""
    for folder in (Path.cwd(), *folders):
        if str(folder.absolute()) not in sys.path:
            sys.path.append(str(folder.absolute()))


def _module_name(path: Path) -> str:
    return path.stem if path.stem.isidentifier() and path.stem not in _NEVER_HIDDEN else "_policy"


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
