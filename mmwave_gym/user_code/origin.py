"""Telling the user's own code from ours and from libraries."""

import site
import sys
import sysconfig
from collections.abc import Collection
from functools import cache
from pathlib import Path

OURS = ("mmwave_gym", "mmwave_lab", "agents", "baselines")
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(*site.getsitepackages(), site.getusersitepackages()),
    *(str(Path(__file__).parents[2] / name) for name in OURS),
)


def is_users(module: object, packages: Collection[str] = ()) -> bool:
    """Whether the module of this name is Python that the user wrote, or is in their `packages`."""
    package = str(module).partition(".")[0]
    if package == "__main__" or package not in sys.modules:  # Code that no import can find.
        return True
    found = getattr(sys.modules.get(str(module)), "__dict__", {})
    file = str(found.get("__file__") or next(iter(found.get("__path__", ())), "<none>"))
    is_own = (package in packages and package not in OURS) or is_users_file(file)
    return is_own and not file.endswith((".so", ".pyd"))


@cache
def is_users_file(file: str) -> bool:
    return not (file.startswith("<") or any(map(Path(file).is_relative_to, _LIBRARY_FOLDERS)))
