"""The user's own code: telling it from libraries, running a file of it, and showing its errors."""

import copy
import hashlib
import inspect
import os
import pkgutil
import re
import site
import sys
import sysconfig
import traceback
import types
from collections.abc import Collection, Iterator
from contextlib import chdir, contextmanager, nullcontext, suppress
from functools import cache
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any, ClassVar

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError

OURS = ("mmwave_gym", "mmwave_lab", "agents", "baselines")
_NEVER_HIDDEN = {*sys.stdlib_module_names, "__main__", "mmwave_gym", "mmwave_lab"}
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(*site.getsitepackages(), site.getusersitepackages()),
    *(str(Path(__file__).parents[1] / name) for name in OURS),
)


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
                if self.path and not self.path.is_file():
                    raise InputError(f"It cannot be imported: there is no file {self.home}.")
                invalidate_caches()
                try:
                    self._module = self._run(self.path) if self.path else import_module(self.home)
                except (Exception, SystemExit) as error:
                    hint = ". Name it as package.module:name." * ("relative import" in str(error))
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
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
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


class Code:
    """A function or a class of the user's, given as itself, "file.py:name" or "module:name".

    Attributes:
        function: The function or class.
        address: A text that names it from any working folder, if there is one.
        file: Where it is defined, if that is known.
    """

    is_loading: ClassVar[bool] = False
    """Whether a file is being run just now, only to get such a function from it."""

    def __init__(self, role: str, given: Any) -> None:
        self._role, self._is_text = role, isinstance(given, str)
        self.function, self.name = given, name_of(given)
        self.address: str | None = None
        self.file: Path | None = None
        if source := Source.named(given) if self._is_text else None:
            before, Code.is_loading = Code.is_loading, True
            try:
                with blamed(str(self)), source.opened() as self.function:
                    self.file = source.path or _file_of(sys.modules[source.home])
            finally:
                Code.is_loading = before
            self.address = f"{source.path or source.home}:{given.rpartition(':')[2]}"
            look_in(*[source.path.parent] if source.path else [])  # for its imports when called
        elif callable(given):
            module = sys.modules.get(getattr(given, "__module__", ""))
            self.file, found = _file_of(module), getattr(module, "__dict__", {}).items()
            for name in [name for name, each in found if each is given][:1]:
                is_script = self.file and not getattr(module, "__package__", "")
                self.address = f"{self.file if is_script else given.__module__}:{name}"
        if not callable(self.function):
            raise InputTypeError(
                f"{role} must be a function or a class, or a text such as 'mine.py:name' that "
                f"names one, not {self.name if self._is_text else given!r}."
            )

    @staticmethod
    def in_main(file: str, name: str) -> Any:
        """Return what a file calls `name`, if that file is the script that is running."""
        main = sys.modules.get("__main__")
        return getattr(main, name, None) if _file_of(main) == Path(file).resolve() else None

    def digest(self) -> str | None:
        """Return a hash of its file, or else of its own source, if either can be read."""
        with suppress(OSError, TypeError):
            text = (
                self.file.read_bytes() if self.file else inspect.getsource(self.function).encode()
            )
            return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()
        return None

    def __str__(self) -> str:
        return f"The {self._role} {self.name}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Code, (self._role, self.address if self._is_text else self.function)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Code":
        twin = object.__new__(Code)
        vars(twin).update(vars(self), function=copy.deepcopy(self.function, memo))
        return twin


def is_code(value: Any) -> bool:
    """Whether an option's value stands for code of the user's, and is no built-in name."""
    return (
        callable(value)
        or isinstance(value, Code)
        or (isinstance(value, str) and (":" in value or value.endswith(".py")))
    )


def name_of(code: Any) -> str:
    """Return what to call a function, a class or the text that names one."""
    if isinstance(code, str | Code):
        return code if isinstance(code, str) else code.name
    return str(getattr(code, "__name__", type(code).__name__))


def as_code(role: str, given: Any) -> Code:
    """Return `given` as Code, which it may be already."""
    return given if isinstance(given, Code) else Code(role, given)


def look_in(*folders: Path) -> None:
    """Let imports find modules there and in the working folder, as an installed command won't."""
    for folder in (Path.cwd(), *folders):
        if str(folder.absolute()) not in sys.path:
            sys.path.append(str(folder.absolute()))


def is_users(module: object, packages: Collection[str] = ()) -> bool:
    """Whether the module of this name is Python that the user wrote, or is in their `packages`."""
    package = str(module).partition(".")[0]
    if package == "__main__" or package not in sys.modules:  # Code that no import can find.
        return True
    found = getattr(sys.modules.get(str(module)), "__dict__", {})
    file = str(found.get("__file__") or next(iter(found.get("__path__", ())), "<none>"))
    is_own = (package in packages and package not in OURS) or _is_users_file(file)
    return is_own and not file.endswith((".so", ".pyd"))


def in_full(error: BaseException) -> str:
    """Return an error's whole text, with the lines of the user's own that it passed through."""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    notes = dict.fromkeys([*lines_of(error), *getattr(error, "__notes__", ())])
    return " ".join([f"{kind}{error}".strip(), *notes])


@contextmanager
def blamed(label: str) -> Iterator[None]:
    """Say which policy a refusal is about, and where in the user's code any error arose."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) and not str(error).startswith((f"{label} ", f"{label}:")):
            error.args = (f"{label}: {error}",)
        # Unlike a traceback, a note comes back from a worker.
        vars(error)["__notes__"] = [
            *dict.fromkeys(lines_of(error) + vars(error).get("__notes__", []))
        ]
        raise


def _file_of(module: Any) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file).resolve() if file and Path(file).suffix == ".py" else None


def lines_of(error: BaseException) -> list[str]:
    """Return the user's own lines that an error passed through, as one note or none."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if _is_users_file(each[0])]
    places = dict.fromkeys(f"{Path(each.filename).name}, line {each.lineno}" for each in frames)
    return [f"(at {', called from '.join(reversed(places))})"] if places else []


@cache
def _is_users_file(file: str) -> bool:
    return not (file.startswith("<") or any(map(Path(file).is_relative_to, _LIBRARY_FOLDERS)))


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
