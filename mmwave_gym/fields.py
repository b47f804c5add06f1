"""Fields of frozen dataclasses that check their own values, and say what they are for."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, NamedTuple

from mmwave_gym import checks


class Condition(NamedTuple):
    """When a field acts: in words, and as a test of the Config."""

    text: str
    holds: Callable[[Any], bool]


@dataclass(frozen=True)
class Group:
    """Fields of the Config that belong together. Calling it makes one of them.

    Attributes:
        name: Its heading in `--help`.
        shapes_channel: Whether its fields make the channel, so that an import fixes them.
        since: The format version of the first stored configs that had it.
    """

    name: str
    shapes_channel: bool = True
    since: int = 1

    def __call__(
        self,
        plain: Any,
        text: str,
        *,
        owner: Literal["task", "method"] = "task",
        needs: Condition | None = None,
        since: int = 1,
    ) -> Any:
        """Return a checked field with its `About`."""
        about = About(self, text, owner, needs, max(since, self.since))
        return field(default=plain.default, metadata={**plain.metadata, "about": about})


class About(NamedTuple):
    """All that is known of a field of the Config. Every list of fields is derived from this."""

    group: Group
    help: str
    owner: str  # the task, which is the world, or the method, which is what the BS does about it
    needs: Condition | None
    since: int  # the format version of the first stored configs that had it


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
