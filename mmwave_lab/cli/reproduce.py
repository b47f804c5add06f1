"""`mmwave-gym reproduce`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import tyro

from mmwave_gym import checks, files
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_lab.cli import flags
from mmwave_lab.paper.readings import READINGS
from mmwave_lab.paper.studies import STUDIES, Point

# Offline drops, online drops and mega blocks.
_PAPER, _QUICK = (50, 200, 100), (6, 30, 30)
_HELP = f"Any of {', '.join(STUDIES)}. By default, all. Or sensitivity."
_FEW = 8  # drops for two beam pairs in the sensitivity study: they cost more than all the rest


@dataclass(frozen=True)
class Options:
    """Redraw the source paper's figures, and set its numeric claims beside our values."""

    studies: Annotated[
        tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="STUDY", help=_HELP)
    ] = ()
    reading: str = "default"
    """Of what the paper leaves open: default, literal or both. literal redraws delays, divides by
    the paths, has line of sight, and water-fills without weights."""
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
    asked = {checks.choice("study", name, (*STUDIES, "sensitivity")) for name in options.studies}
    names = [name for name in STUDIES if name in asked or not asked]
    reading = checks.choice("reading", options.reading, (*READINGS, "both"))
    readings = list(READINGS) if reading == "both" else [reading]
    if "sensitivity" in asked and reading == "literal":
        raise InputError("sensitivity starts from the default reading. Leave --reading out.")
    n_offline, n_online, n_blocks = _QUICK if options.quick else _PAPER
    if options.drops is not None:
        n_offline = checks.integer("drops", options.drops, 1, 10_000)
    if options.online_drops is not None:
        n_online = checks.integer("online_drops", options.online_drops, 1, 10_000)
    fixed = [name for name in cell.fields if name in Point._fields]
    others = {"the task": cell.task, "channels": cell.channels_path}
    others |= {"arrivals": cell.arrivals, "attenuation": cell.attenuation}
    fixed += [name for name, value in others.items() if value]
    if fixed:
        raise InputError(f"The studies set {fixed[0]} themselves. Use evaluate.")
    base = Config(n_blocks=n_blocks).replace(**cell.fields)
    out = options.out or Path("results", "paper-quick" if options.quick else "paper")
    stem = ["claims", *names * (len(names) < len(STUDIES)), *[reading] * (reading != "default")]
    table_path = out / ("-".join(stem) + ".md")
    files.check_target(table_path, overwrite=True)

    from mmwave_lab.experiments.store import Store
    from mmwave_lab.paper import sensitivity
    from mmwave_lab.paper.claims import claims_table
    from mmwave_lab.paper.figures import draw_study
    from mmwave_lab.paper.measuring import measure
    from mmwave_lab.results.plots import picture_bytes

    store = Store(out / "drops", (sorted(asked), readings, n_offline, n_online, base))
    png = partial(picture_bytes, kind="png", dpi=100)
    run = partial(measure, store=store, jobs=options.jobs, ray_address=options.ray_address)
    points = [point for name in names for curve in STUDIES[name].curves.values() for point in curve]
    drops = {point: n_offline if point.offline else n_online for point in points}
    tables, pictures, measured = {}, {}, {}
    with files.sole_use(out, "study"):
        for each in readings if names else ():
            measured[each] = run(drops, READINGS[each].cell(base).replace(**cell.fields))
            for name in names:
                figure = draw_study(STUDIES[name], measured[each], base.n_blocks, each)
                pictures[out / f"{name}{'-literal' if each == 'literal' else ''}.png"] = png(figure)
        if names:
            tables[table_path] = claims_table(names, measured)
        if "sensitivity" in asked:
            rows = sensitivity.run_sensitivity(run, base, partial(_fewer, n_offline, n_online))
            tables[out / "sensitivity.md"] = sensitivity.sensitivity_table(rows)
            pictures[out / "sensitivity.png"] = png(sensitivity.draw_sensitivity(rows))
        outputs = {path: table.encode() for path, table in tables.items()} | pictures
        try:
            store.finish(outputs, options.overwrite)
        finally:
            print(*tables.values(), sep="\n")
    print(*(f"Saved {path}" for path in outputs), sep="\n")


def _fewer(n_offline: int, n_online: int, point: Point) -> int:
    """Return a point's drops in the sensitivity study, where the slowest gets only a few."""
    if not point.offline:
        return n_online
    return min(n_offline, _FEW) if point.beam_pairs > 1 else n_offline
