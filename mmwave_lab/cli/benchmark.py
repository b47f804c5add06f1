"""`mmwave-gym benchmark`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import tyro

from agents.runs import as_path
from mmwave_gym import checks, files
from mmwave_gym.tasks import TASKS
from mmwave_lab.cli import flags

_POLICIES_HELP = "Anything that evaluate takes. With none, the table has only our own rows."
_KINDS = ("json", "csv", "md", "tex", "png")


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
    named = " ".join(word for words in options.tasks for word in words).replace(",", " ").split()
    asked = {checks.choice("tasks", name, TASKS) for name in named}
    tasks = [task for task in TASKS if task in asked or not asked]
    if options.jobs is not None:
        checks.integer("jobs", options.jobs, 1, None)
    out = as_path(options.out).absolute()  # A user's policy may change the working folder.
    targets = {kind: out / f"benchmark.{kind}" for kind in _KINDS}
    for path in targets.values():
        how = "--overwrite. --out names another folder"
        files.check_target(path, overwrite=options.overwrite, how=how)

    from mmwave_lab.experiments.benchmark import run_benchmark
    from mmwave_lab.experiments.rows import reporting
    from mmwave_lab.results.board_plot import draw_board
    from mmwave_lab.results.plots import save_figure

    with files.sole_use(out, "benchmark"):
        workers = {"jobs": options.jobs, "ray_address": options.ray_address}
        with reporting() as report:
            board = run_benchmark(
                options.policies,
                tasks,
                options.drops,
                out / "rows",
                report,
                options.trust_code,
                options.play_all,
                **workers,
            )
        texts = board.as_json(), board.as_csv(), board.as_markdown(), board.as_latex()
        for kind, text in zip(_KINDS, texts, strict=False):
            files.write_text(targets[kind], text)
        save_figure(draw_board(board, options.policies), targets["png"], dpi=100)
    print(board.as_text(), f"\nSaved benchmark.{', .'.join(_KINDS)} in {options.out}", sep="\n")
