"""`mmwave-gym evaluate`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import tyro

import agents
import baselines
from mmwave_gym import files
from mmwave_gym.checks import InputError
from mmwave_lab.cli import flags

QUICK_SET = ("random", "round-robin", "heuristic", "greedy")
_POLICIES_HELP = (
    f"Any of {', '.join((*baselines.NAMES, *agents.PRETRAINED))}; a run folder; several seeds as "
    "a,b,c or as the folder that holds them; module:name; a Stable-Baselines3 .zip that you trust."
)


@dataclass(frozen=True)
class Options:
    """Compare baselines and agents on the same drops."""

    policies: Annotated[
        tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="POLICY", help=_POLICIES_HELP)
    ] = QUICK_SET
    drops: int | None = None
    """How many drops. By default 200, or the test drops of --channels if those are fewer."""
    seed: int = 0
    """The first drop's seed. The others count up from it."""
    built_in_channels: tyro.conf.FlagCreatePairsOff[bool] = False
    """Play the built-in model, even if the runs were trained on imported channels."""
    solver: str = "search"
    """For the paper's offline optimum: search, or the far slower lp."""
    jobs: int | None = None
    """Worker processes. By default, one for each core."""
    ray_address: str | None = None
    """HOST:PORT of a Ray cluster to run the workers on."""
    json: Path | None = None
    """Save everything here."""
    csv: Path | None = None
    """Save a row for each policy and drop here."""
    plot: Path | None = None
    """Draw the ratios and the CDF of UE throughput here (.png, .pdf or .svg)."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace those files if they exist."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options, cell = flags.parse(Options, argv, "evaluate")
    targets = [path for path in (options.json, options.csv, options.plot) if path is not None]
    if len({path.resolve() for path in targets}) < len(targets):
        raise InputError("--json, --csv and --plot must name different files.")
    if options.built_in_channels and cell.channels_path:
        raise InputError("Pass --channels or --built-in-channels, not both.")
    for path in targets:
        files.check_target(path, overwrite=options.overwrite, how="--overwrite")
    if options.plot:
        from mmwave_lab.results.plots import picture_format

        picture_format(options.plot)

    from mmwave_lab.evaluation.evaluator import evaluate
    from mmwave_lab.evaluation.policies import trained_cell

    chosen = options.built_in_channels or cell.channels_path is not None
    base, channels = trained_cell(options.policies, [*cell.fields, *["channels"] * chosen])
    if channels and not chosen:
        cell = replace(cell, channels_path=Path(channels))
    config, opened = cell.resolve(base)
    result = evaluate(
        options.policies,
        config,
        options.drops,
        options.seed,
        channels=opened,
        solver=options.solver,
        jobs=options.jobs,
        ray_address=options.ray_address,
        progress=True,
    )
    print(result)
    for target, save in (
        (options.json, result.save_json),
        (options.csv, result.save_csv),
        (options.plot, result.save_plot),
    ):
        if target is not None:
            save(target, overwrite=options.overwrite)
            print(f"Saved {target}")
