"""`mmwave-gym replay`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from mmwave_gym import files
from mmwave_gym.checks import InputError
from mmwave_lab.cli import flags
from mmwave_lab.cli.policy_flags import POLICY_HELP, Playing


@dataclass(frozen=True, kw_only=True)
class Options(Playing):
    """Play one drop of a policy, and save what happened in each mega block."""

    policy: Annotated[str, tyro.conf.Positional, tyro.conf.arg(metavar="POLICY", help=POLICY_HELP)]
    drop: int = 0
    """The drop that `evaluate --seed` begins with."""
    trace: Path | None = None
    """Save a row for each mega block and UE in this CSV file."""
    video: Path | None = None
    """Save a picture of each mega block in this GIF."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace those files if they exist."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options, cell = flags.parse(Options, argv, "replay")
    if not (targets := [path for path in (options.trace, options.video) if path is not None]):
        raise InputError("Say what to save: --trace FILE.csv, --video FILE.gif, or both.")

    from mmwave_lab.experiments.replay import replay

    found = replay(
        options.policy,
        drop=options.drop,
        **options.arguments([options.policy], cell),
        trace=options.trace,
        video=options.video,
        overwrite=options.overwrite,
    )
    screen = sys.stderr if any(map(files.is_stdout, targets)) else sys.stdout
    print(found.result, *(f"Saved {path}" for path in targets), sep="\n", file=screen)
