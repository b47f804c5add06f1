"""`mmwave-gym sweep`."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import tyro

from mmwave_gym.checks import InputError
from mmwave_lab.cli import flags
from mmwave_lab.cli.policy_flags import Comparing, Policies


@dataclass(frozen=True)
class Options(Comparing):
    """Play policies at each value of a field of the cell, and draw the curves."""

    policies: Policies = ("heuristic",)
    over: flags.GridFlag = field(default_factory=list)
    """A field and its values, as in speed_kmh=1,3,10. A second --over makes a grid."""
    out: Path = Path("results", "sweep")
    """The folder for sweep.csv, .json, .pdf and .png. After a kill, the same command goes on."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace the files of an earlier sweep in that folder."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options, cell = flags.parse(Options, argv, "sweep")
    if not (over := flags.read_grid("over", options.over)):
        raise InputError("--over must name one or two fields, as in --over n_ues=5,10.")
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
