"""`mmwave-gym sweep`."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import tyro

from mmwave_gym.checks import InputError
from mmwave_gym.config import Config, check_names
from mmwave_lab.cli import flags
from mmwave_lab.cli.policy_flags import Comparing, Policies


@dataclass(frozen=True)
class Options(Comparing):
    """Play policies at each value of a field of the cell, and draw the curves."""

    policies: Policies = ("heuristic",)
    over: Annotated[tyro.conf.UseAppendAction[list[str]], tyro.conf.arg(metavar="FIELD=A,B,C")] = (
        field(default_factory=list)
    )
    """A field and its values, as in speed_kmh=1,3,10. A second --over makes a grid."""
    out: Path = Path("results", "sweep")
    """The folder for sweep.csv, .json, .pdf and .png. After a kill, the same command goes on."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace the files of an earlier sweep in that folder."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options, cell = flags.parse(Options, argv, "sweep")
    over = dict(map(_read_over, options.over))
    if len(over) < len(options.over) or not over:
        raise InputError("--over must name one or two different fields, as in --over n_ues=5,10.")
    for name in over.keys() & flags.typed_flags(argv):
        raise InputError(f"{name} is both swept and set by its flag. Leave one of them out.")
    # The other flags may make sense only together with a swept value.
    cell = replace(cell, fields=cell.fields | {name: each[0] for name, each in over.items()})

    from mmwave_lab.experiments.sweep import sweep

    arguments = options.arguments(options.policies, cell)
    found = sweep(
        options.policies,
        over,
        **arguments,
        out=options.out,
        overwrite=options.overwrite,
        progress=True,
    )
    print(found, f"\nSaved sweep.csv, .json, .pdf and .png in {options.out}", sep="\n")


def _read_over(text: str) -> tuple[str, list[Any]]:
    name, _, listed = text.partition("=")
    name, words = name.strip().lstrip("-").replace("-", "_"), listed.replace(",", " ").split()
    check_names([name])
    if not words:
        raise InputError(f"--over must be FIELD=A,B,C, as in n_ues=5,10,20, not {text!r}.")
    return name, [_read_value(word, getattr(Config, name)) for word in words]


def _read_value(word: str, default: Any) -> Any:
    """Return a word as the kind of value that a field holds. Its own check refuses any other."""
    if isinstance(default, bool):
        return {"true": True, "false": False}.get(word.lower(), word)
    for kind in (int, float) * isinstance(default, int | float):
        with suppress(ValueError):
            return kind(word)
    return word
