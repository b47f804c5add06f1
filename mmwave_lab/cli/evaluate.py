"""`mmwave-gym evaluate`."""

import os
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

import agents
import baselines
from agents.runs import as_path
from mmwave_gym import files
from mmwave_gym.checks import InputError
from mmwave_lab.cli import flags

if TYPE_CHECKING:
    from mmwave_lab.results.result import Result

QUICK_SET = ("random", "round-robin", "heuristic", "greedy")
_POLICIES_HELP = (
    f"Any of {', '.join((*baselines.NAMES, *agents.PRETRAINED))}; a run folder; several seeds as "
    "a,b,c or as the folder that holds them; file.py:name or module:name; a Stable-Baselines3 "
    ".zip that you trust, or model.zip+statistics.pkl."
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
    trust_code: tyro.conf.FlagCreatePairsOff[bool] = False
    """Run the files that a run names for its own observation and network."""
    jobs: int | None = None
    """Worker processes. By default, one for each core."""
    ray_address: str | None = None
    """HOST:PORT of a Ray cluster to run the workers on."""
    json: Path | None = None
    """Save everything here."""
    csv: Path | None = None
    """Save a row for each policy and drop here."""
    plot: Path | None = None
    """Draw the ratios and how the UEs fared here (.png, .pdf or .svg)."""
    overwrite: tyro.conf.FlagCreatePairsOff[bool] = False
    """Replace those files if they exist."""


def main(argv: list[str]) -> None:
    """Run the command."""
    options, cell = flags.parse(Options, argv, "evaluate")
    # Absolute, since a user's policy may change the working folder.
    asked = {kind: getattr(options, kind) for kind in ("json", "csv", "plot")}
    targets = {kind: as_path(path).absolute() for kind, path in asked.items() if path is not None}
    if len(set(map(os.path.realpath, targets.values()))) < len(targets):
        raise InputError("--json, --csv and --plot must name different files.")
    if options.built_in_channels and cell.channels_path:
        raise InputError("Pass --channels or --built-in-channels, not both.")
    for path in targets.values():
        files.check_target(path, overwrite=options.overwrite, how="--overwrite")
    if options.plot:
        from mmwave_lab.results.plots import picture_format

        picture_format(options.plot)

    from mmwave_lab.evaluation.evaluator import evaluate
    from mmwave_lab.evaluation.policies import trained_cell

    if cell.task is None:
        built_in = options.built_in_channels
        config, opened = trained_cell(options.policies, cell.fields, cell.channels_path, built_in)
    else:
        config, opened = cell.resolve()
    result = evaluate(
        options.policies,
        config,
        options.drops,
        options.seed,
        channels=opened,
        solver=options.solver,
        trust_code=options.trust_code,
        jobs=options.jobs,
        ray_address=options.ray_address,
        progress=True,
    )
    # Saving comes first, so that nothing that printing runs into can lose the files.
    saved, problems = _save(result, targets, options.overwrite)
    screen = sys.stderr if any(files.is_stdout(targets[kind]) for kind in saved) else sys.stdout
    print(result, *(f"Saved {getattr(options, kind)}" for kind in saved), sep="\n", file=screen)
    if problems:
        raise InputError(" ".join(problems))


def _save(
    result: "Result", targets: dict[str, Path], overwrite: bool
) -> tuple[list[str], list[str]]:
    """Write all the files that can be. Returns their kinds, and what kept the others."""
    saved, problems = [], []
    for kind, target in targets.items():
        try:
            files.check_target(target, overwrite=overwrite, how="--overwrite")
            getattr(result, f"save_{kind}")(target, overwrite=overwrite)
            saved.append(kind)
        except (InputError, OSError) as error:
            problems.append(f"--{kind} was not saved: {str(error).rstrip('.')}.")
    if problems and "json" not in saved:
        with suppress(InputError, OSError):
            result.save_json(spare := Path(tempfile.mkdtemp(prefix="mmwave-gym-"), "result.json"))
            problems.append(f"The result is in {spare}.")
    return saved, problems
