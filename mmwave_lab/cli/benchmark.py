"""`mmwave-gym benchmark`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import tyro

from mmwave_lab.cli import flags

_POLICIES_HELP = "Anything that evaluate takes. With none, the table has only our own rows."


@dataclass(frozen=True)
class Options:
    """Score policies on every task, beside its baselines and shipped agents."""

    policies: Annotated[
        tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="POLICY", help=_POLICIES_HELP)
    ] = ()
    tasks: Annotated[
        tyro.conf.UseAppendAction[list[tuple[str, ...]]], tyro.conf.arg(aliases=["--task"])
    ] = field(default_factory=list)
    """The tasks to run. By default, all."""
    drops: int = 200
    """How many test drops, from seed 0 up. Published scores should have the default."""
    metrics: flags.Metrics = field(default_factory=list)
    out: Path = Path("results", "benchmark")
    """The folder for the files and finished rows. The same command again goes on from those."""
    play_all: tyro.conf.FlagCreatePairsOff[bool] = False
    """Play the baselines and shipped agents too, in place of showing their stored scores."""
    trust_code: tyro.conf.FlagCreatePairsOff[bool] = False
    """Run the files that a run names for its own observation and network."""
    jobs: int | None = None
    """Worker processes. By default, one for each core."""
    ray_address: str | None = None
    """HOST:PORT of a Ray cluster to run the workers on."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace the files of an earlier benchmark in that folder."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options = flags.parse_plain(Options, argv, "benchmark")

    from mmwave_lab.experiments.benchmark import benchmark

    tasks = " ".join(word for words in options.tasks for word in words)
    arguments: dict[str, Any] = vars(options) | {"tasks": tasks or None}
    arguments["metrics"] = flags.read_metrics(options.metrics)
    board = benchmark(**arguments, progress=True)
    print(board, f"\nSaved benchmark.json, .csv, .md, .tex, .png in {options.out}", sep="\n")
