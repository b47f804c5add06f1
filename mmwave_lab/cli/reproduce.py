"""`mmwave-gym reproduce`."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from mmwave_gym import checks, files
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_lab.cli import flags
from mmwave_lab.paper.studies import STUDIES, Point

# Offline drops, online drops and mega blocks.
_PAPER, _QUICK = (50, 200, 100), (6, 30, 30)
_HELP = f"Any of {', '.join(STUDIES)}. By default, all."


@dataclass(frozen=True)
class Options:
    """Redraw the source paper's figures, and set its numeric claims beside our values."""

    studies: Annotated[
        tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="STUDY", help=_HELP)
    ] = ()
    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """A few short drops, in minutes, in place of the paper's sizes."""
    drops: int | None = None
    """Drops for each offline point. The paper has 50."""
    online_drops: int | None = None
    """Drops for each online point. The paper has 200."""
    out: Path | None = None
    """The folder for figures and finished drops: results/paper, or results/paper-quick. The same
    command again goes on from the drops that are there."""
    jobs: int | None = None
    """Worker processes. By default, one for each core."""
    ray_address: str | None = None
    """HOST:PORT of a Ray cluster to run the workers on."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace figures and tables that differ from the new ones."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options, cell = flags.parse(Options, argv, "reproduce")
    asked = {checks.choice("study", name, STUDIES) for name in options.studies}
    names = [name for name in STUDIES if name in asked or not asked]
    n_offline, n_online, n_blocks = _QUICK if options.quick else _PAPER
    if options.drops is not None:
        n_offline = checks.integer("drops", options.drops, 1, 10_000)
    if options.online_drops is not None:
        n_online = checks.integer("online_drops", options.online_drops, 1, 10_000)
    fixed = [name for name in cell.fields if name in Point._fields]
    fixed += ["the task"] * bool(cell.task) + ["channels"] * bool(cell.channels_path)
    if fixed:
        raise InputError(f"The studies set {fixed[0]} themselves. Use evaluate.")
    base, _ = cell.resolve(Config(n_blocks=n_blocks))
    out = options.out or Path("results", "paper-quick" if options.quick else "paper")
    table_path = out / ("-".join(["claims", *names * (len(names) < len(STUDIES))]) + ".md")
    files.check_target(table_path, overwrite=True)

    from mmwave_lab.paper.claims import claims_table
    from mmwave_lab.paper.figures import draw_study
    from mmwave_lab.paper.store import measure

    points = [point for name in names for curve in STUDIES[name].curves.values() for point in curve]
    drops = {point: n_offline if point.offline else n_online for point in points}
    with files.sole_use(out, "study"):
        measured = measure(
            drops, base, out / "drops", jobs=options.jobs, ray_address=options.ray_address
        )
        table = claims_table(names, measured)
        outputs = {table_path: table.encode()}
        for name in names:
            figure, picture = draw_study(STUDIES[name], measured, base.n_blocks), io.BytesIO()
            figure.savefig(picture, format="png", dpi=100)
            outputs[out / f"{name}.png"] = picture.getvalue()
        try:
            _save(outputs, options.overwrite)
        finally:
            print(table)
    print(*(f"Saved {path}" for path in outputs), sep="\n")


def _save(outputs: dict[Path, bytes], overwrite: bool) -> None:
    for path, data in outputs.items():
        unchanged = path.is_file() and path.read_bytes() == data
        how = "--overwrite (the finished drops are kept)"
        files.check_target(path, overwrite=overwrite or unchanged, how=how)
    for path, data in outputs.items():
        with files.atomic_write(path) as file:
            file.write(data)
