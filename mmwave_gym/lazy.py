"""Names that a package imports on first use, so that --help loads neither Numba nor torch."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def exports(
    package: str, homes: Mapping[str, str], check: Callable[[str], None] = lambda _: None
) -> Callable[[str], Any]:
    """Return the `__getattr__` of a package.

    `homes` maps each name to its module in the package, which `check` may refuse to import.
    """

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        check(homes[name])
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find
