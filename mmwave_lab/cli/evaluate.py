"""`mmwave-gym evaluate`."""

import os
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from agents.runs.folder import as_path
from mmwave_gym import files
from mmwave_gym.checks import InputError
from mmwave_lab.cli import flags
from mmwave_lab.cli.policy_flags import Comparing, Policies

if TYPE_CHECKING:
    from mmwave_lab.results.result import Result

QUICK_SET = ("random", "round-robin", "heuristic", "greedy")


@dataclass(frozen=True)
class Options(Comparing):
    """Compare baselines and agents on the same drops."""

    policies: Policies = QUICK_SET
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
    for path in targets.values():
        files.check_target(path, overwrite=options.overwrite, how="--overwrite")
    if options.plot:
        from mmwave_lab.results.plots import picture_format

        picture_format(options.plot)

    from mmwave_lab.experiments.evaluate import evaluate

    arguments = options.arguments(options.policies, cell)
    result = evaluate(options.policies, **arguments, progress=True)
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
