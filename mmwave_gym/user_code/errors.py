"""Showing an error with the lines of the user's own that it passed through."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mmwave_gym.checks import InputError
from mmwave_gym.user_code.origin import is_users_file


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


def lines_of(error: BaseException) -> list[str]:
    """Return the user's own lines that an error passed through, as one note or none."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if is_users_file(each[0])]
    places = dict.fromkeys(f"{Path(each.filename).name}, line {each.lineno}" for each in frames)
    return [f"(at {', called from '.join(reversed(places))})"] if places else []
