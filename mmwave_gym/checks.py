"""Checks on what users pass. Each error names the field, the value and what is allowed."""

import difflib
import numbers
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 5
"""Of every file that we store. All hold a Config, so they move together."""


class InputError(ValueError):
    """Something that a user passed is wrong. The command line shows it without a traceback."""


class InputTypeError(InputError, TypeError):
    """The same, where the type is at fault."""


class MissingExtraError(InputError):
    """What was asked for needs libraries that come with one of the package's extras."""

    @classmethod
    def of(cls, extra: str, cause: str) -> "MissingExtraError":
        """Return the error that gives its `cause`, and says how to install `extra`."""
        how = f"pip install '.[{extra}]' in a clone of mmwave-gym"
        return cls(f"{cause}. Install the [{extra}] extra: {how}.")


def suggestion(word: object, known: Collection[str], likeness: float = 0.6) -> str:
    """Return a question that offers the known word nearest to `word`, if one is near."""
    near = difflib.get_close_matches(str(word).lower(), list(known), n=1, cutoff=likeness)
    return f" Did you mean {near[0]!r}?" if near else ""


def _refuse(name: str, allowed: str, value: object, wrong_type: bool, hint: str = "") -> InputError:
    error = InputTypeError if wrong_type else InputError
    return error(f"{name} must be {allowed}, not {reprlib.repr(value)}.{hint}")


def is_whole(value: Any) -> bool:
    """Whether `value` is an integer, or a float such as 6.0 that cannot have lost digits."""
    if isinstance(value, float | np.floating):
        return float(value).is_integer() and abs(float(value)) < 2**53
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def integer(name: str, value: Any, low: int, high: int | None) -> int:
    """Return `value` as an int from `low` to `high`, which is None where there is no limit."""
    wrong_type = not is_whole(value)
    if wrong_type or int(value) < low or (high is not None and int(value) > high):
        span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        raise _refuse(name, f"an integer {span}", value, wrong_type)
    return int(value)


def real(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float from `low` to `high`."""
    wrong_type = isinstance(value, bool) or not isinstance(value, numbers.Real)
    if wrong_type or not low <= value <= high:
        raise _refuse(name, f"a number from {low:g} to {high:g}", value, wrong_type)
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Truthy values such as "no" are refused."""
    if not isinstance(value, bool | np.bool_):
        raise _refuse(name, "true or false", value, wrong_type=True)
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the one of `choices` that `value` spells, in any letter case."""
    is_text = isinstance(value, str)
    word = str(value.strip().lower().replace("_", "-")) if is_text else None
    if word is None or word not in choices:
        allowed = "one of " + ", ".join(map(repr, choices))
        raise _refuse(name, allowed, value, not is_text, suggestion(value, choices))
    return word


def array(
    name: str, value: Any, dtype: type, may_be_infinite: bool = False, /, **axes: int | None
) -> NDArray[Any]:
    """Return a C-ordered copy of `value` as `dtype`, which as a rule must be finite.

    `axes` names each axis in order, with its size, or None where any size above zero will do.
    """
    try:
        given = np.asarray(value)
    except (TypeError, ValueError):
        given = np.asarray(None)
    kinds, words = {
        "i": ("iu", "integers"),
        "f": ("iuf", "real numbers"),
        "c": ("iufc", "numbers"),
    }[np.dtype(dtype).kind]
    if given.dtype.kind not in kinds and given.size:
        raise _refuse(name, f"an array of {words}", value, wrong_type=True)
    if given.ndim != len(axes) or any(
        found == 0 if size is None else found != size
        for size, found in zip(axes.values(), given.shape, strict=True)
    ):
        wanted = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes.items())
        raise InputError(f"{name} must have shape [{wanted}], not {list(given.shape)}.")
    if given.dtype.kind in "fc":
        fine = ~np.isnan(given) if may_be_infinite else np.isfinite(given)
        if not fine.all():
            where, must = np.argwhere(~fine)[0].tolist(), "numbers" if may_be_infinite else "finite"
            raise InputError(f"{name} must be {must}, but {name}{where} is {given[tuple(where)]}.")
    if given.dtype == np.uint64 and np.dtype(dtype).kind == "i":  # The cast would wrap around.
        within(name, given, 0, np.iinfo(np.int64).max)
    return np.array(given, dtype=dtype, order="C")


def within(name: str, values: NDArray[Any], low: float, high: float) -> None:
    """Check that every entry of an array is from `low` to `high`."""
    if values.size and (values.min() < low or values.max() > high):
        where = np.argwhere((values < low) | (values > high))[0].tolist()
        raise InputError(
            f"{name} must be from {low:g} to {high:g}, but {name}{where} is {values[tuple(where)]}."
        )


def format_version(what: str, found: object) -> None:
    """Check the format version of a stored file."""
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(f"{what} is damaged or not ours: its format_version is {found!r}.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {found}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mmwave-gym to open it."
        )
