"""Fields of frozen dataclasses that check their own values."""

from collections.abc import Callable
from dataclasses import field, fields
from functools import partial
from typing import Any

from mmwave_gym import checks


def checked(default: Any, check: Callable[..., Any], **allowed: Any) -> Any:
    """Return a field whose value `clean` passes through `check(name, value, **allowed)`."""
    return field(default=default, metadata={"check": partial(check, **allowed)})


def integer(default: int, low: int, high: int) -> Any:
    """Return a field for a whole number."""
    return checked(default, checks.integer, low=low, high=high)


def real(default: float, low: float, high: float) -> Any:
    """Return a field for any number."""
    return checked(default, checks.real, low=low, high=high)


def choice(*choices: str) -> Any:
    """Return a field for one of some words. The first is the default."""
    return checked(choices[0], checks.choice, choices=choices)


def flag(default: bool) -> Any:
    """Return a field for true or false."""
    return checked(default, checks.flag)


def clean(instance: Any) -> None:
    """Check every field of a new instance, and keep its value in plain form."""
    for item in fields(instance):
        value = item.metadata["check"](item.name, getattr(instance, item.name))
        object.__setattr__(instance, item.name, value)
