"""A function or a class that a user gives to an env or to training."""

import copy
import hashlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from mmwave_gym.checks import InputTypeError
from mmwave_gym.user_code.errors import blamed
from mmwave_gym.user_code.reading import programs_read, read_once, reading_once
from mmwave_gym.user_code.source import Source, look_in


class Code:
    """A function or a class of the user's, given as itself, "file.py:name" or "module:name".

    Attributes:
        function: The function or class.
        address: A text that names it from any working folder, if there is one.
        file: Where it is defined, if that is known.
    """

    is_loading: ClassVar[bool] = False
    """Whether a file is being run just now, only to get such a function from it."""

    def __init__(self, role: str, given: Any, programs: Mapping[str, bytes] = {}) -> None:
        self._role, self._is_text = role, isinstance(given, str)
        self.function, self.name = given, name_of(given)
        self.address: str | None = None
        self.file: Path | None = None
        self._programs: dict[str, bytes] = {}  # A copy in another process runs these very texts.
        if source := Source.named(given) if self._is_text else None:
            before, Code.is_loading = Code.is_loading, True
            try:
                with reading_once(programs), blamed(str(self)), source.opened() as self.function:
                    self._programs = programs_read()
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
        """Return a hash of the whole file that it is defined in, if there is one."""
        with suppress(OSError):
            if text := self.file and (self._programs.get(str(self.file)) or read_once(self.file)):
                return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()
        return None

    @property
    def __wrapped__(self) -> Any:
        return self.function

    def __str__(self) -> str:
        return f"The {self._role} {self.name}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Code, (self._role, self.address if self._is_text else self.function, self._programs)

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


def _file_of(module: Any) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file).resolve() if file and Path(file).suffix == ".py" else None
