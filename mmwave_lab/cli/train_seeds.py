"""`train --seeds`: a process of `train` for each seed, side by side, in one group folder."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from threading import Event, Lock, Thread
from typing import IO

import joblib

from agents.runs.folder import PROGRESS, RECORD, steps_done
from agents.runs.record import Run, check_new_folder
from mmwave_gym import checks, files
from mmwave_gym.checks import InputError
from mmwave_lab.cli.flags import typed_flags

MAX_SEEDS = 1000
TEST_HINT = "To test it: mmwave-gym evaluate heuristic "
_RESUME_HINT = "To go on: mmwave-gym train "
_MAIN = "import sys; from mmwave_lab.cli import main; sys.exit(main())"


def runs_in(group: Path) -> dict[int, Path]:
    """Return the run folders of a group, by seed."""
    named = (re.fullmatch(r"seed-(0|[1-9]\d*)", x.parent.name) for x in group.glob(f"*/{RECORD}"))
    return dict(sorted((int(match[1]), group / match[0]) for match in named if match))


def say_how_to_resume(algorithm: str, flags: str, run: Path) -> None:
    """Print the command that goes on after an interruption. `run` is one that had begun."""
    trust = " --trust-code" if Run.read(run).roles_with_code else ""
    print(f"{_RESUME_HINT}{algorithm} --resume {flags}{trust}", file=sys.stderr)


def train_seeds(
    argv: list[str], group: Path, seeds: range, steps: int | None, *, resume: bool, overwrite: bool
) -> None:
    """Run the command `train` with `argv` once for each seed. `steps` is that flag, if given."""
    checks.integer("the last seed", seeds[-1], 0, 2**64 - 1)
    if resume and overwrite:
        raise InputError("Pass --resume or --overwrite, not both.")
    if (group / RECORD).exists():
        raise InputError(f"{group} holds a single run. With --seeds, choose another folder.")
    folders = {seed: group / f"seed-{seed}" for seed in seeds}
    with files.sole_use(group, "trainer"):
        # `evaluate` would take any other run here for one more seed.
        for other in sorted({x.parent for x in group.glob(f"*/{RECORD}")} - {*folders.values()}):
            raise InputError(
                f"{group} holds the run {other.name}, which is none of the seeds {seeds[0]} to "
                f"{seeds[-1]}. Move it, or choose another folder."
            )
        for folder in folders.values():
            if not (resume and (folder / RECORD).exists()):
                check_new_folder(folder, overwrite)
        new = [folder for folder in folders.values() if not folder.exists()]
        if resume:
            folders = _unfinished(group, folders, steps)
        at_once = min(len(folders), joblib.cpu_count())
        if "env_threads" not in typed_flags(argv):
            argv = [*argv, "--env-threads", str(joblib.cpu_count() // at_once)]
        print(f"Training {len(folders)} seed(s) in {group}, {at_once} at a time", flush=True)
        relay = _Relay()
        try:
            relay.run_all({x: _for_seed(argv, x, each) for x, each in folders.items()}, at_once)
        except InputError:
            for folder in new:  # A refusal leaves no record that only stood ready to be resumed.
                if [*folder.glob("*")] == [folder / RECORD]:
                    shutil.rmtree(folder)
            raise
        except KeyboardInterrupt:
            if runs := runs_in(group):
                flags = f"--seeds {len(seeds)} --seed {seeds[0]} --out {shlex.quote(str(group))}"
                say_how_to_resume(argv[0], flags, runs[min(runs)])
            raise
    print(f"{TEST_HINT}{shlex.quote(str(group))}{relay.test_flags}")


def _for_seed(argv: list[str], seed: int, folder: Path) -> list[str]:
    """Return the arguments of one seed's own run."""
    words, kept = iter(argv), []
    for word in words:
        if word.partition("=")[0] not in ("--seeds", "--seed", "--out"):
            kept.append(word)
        elif "=" not in word:
            next(words, None)
    return [*kept, "--seed", str(seed), f"--out={folder}"]


def _unfinished(group: Path, folders: dict[int, Path], steps: int | None) -> dict[int, Path]:
    """Return the seeds that have steps to go. One that never began gets another's record."""
    if not (runs := runs_in(group)):
        raise InputError(f"{group} holds no seeds to resume.")
    model, left = Run.read(runs[min(runs)]), {}
    for seed, folder in folders.items():
        if seed not in runs:
            first = [
                shlex.join(_for_seed(shlex.split(x), seed, folder)) for x in model.commands[:1]
            ]
            settings = replace(model.settings, seed=seed)
            folder.mkdir(exist_ok=True)
            replace(model, settings=settings, commands=tuple(first)).save(folder)
        done = steps_done(folder) if (folder / PROGRESS).exists() else 0
        if done < (steps or Run.read(folder).settings.steps):
            left[seed] = folder
    if not left:
        raise InputError(f"Every seed of {group} is done. To go further, pass a larger --steps.")
    return left


class _Relay:
    """Runs the seeds' processes, and passes on what they print."""

    def __init__(self) -> None:
        self._stopped, self._printing = Event(), Lock()
        self._processes: list[subprocess.Popen[str]] = []
        self._first_to_say: dict[str, int] = {}
        self._errors: dict[int, str] = {}
        self.test_flags = ""

    def run_all(self, commands: dict[int, list[str]], at_once: int) -> None:
        """Once a seed has failed, those that have begun go on, and no other begins."""
        with ThreadPoolExecutor(at_once) as pool:
            try:
                list(pool.map(self._run, commands, commands.values()))
            except BaseException:
                with self._printing:
                    self._stopped.set()
                for process in self._processes:
                    process.terminate()  # Each keeps its last checkpoint.
                raise
        if self._errors:
            seed = min(self._errors)
            is_shared = len(self._errors) == len(self._processes) > 1
            raise InputError(f"{'' if is_shared else f'Seed {seed}: '}{self._errors[seed]}")

    def _run(self, seed: int, argv: list[str]) -> None:
        # It imports what this process would, and nothing that only lies in the working folder.
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"}
        with self._printing:
            if self._stopped.is_set():
                return
            process = subprocess.Popen(
                [sys.executable, "-uP", "-c", _MAIN, "train", *argv],
                env=env,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                encoding="utf-8",
                errors="replace",
            )
            self._processes.append(process)
        with process:
            listener = Thread(target=self._pass_on_notes, args=(seed, process.stderr))
            listener.start()
            try:
                for line in process.stdout or ():
                    if line.startswith(TEST_HINT):
                        self.test_flags = "".join(line.rstrip().partition(" --")[1:])
                    elif not line.startswith("Training in "):
                        with self._printing:
                            print(f"seed {seed}: {line.strip()}", flush=True)
            except BaseException:
                process.terminate()
                raise
            listener.join()
        if process.returncode:
            self._stopped.set()
            self._errors.setdefault(seed, f"Its process ended with status {process.returncode}.")

    def _pass_on_notes(self, seed: int, notes: IO[str]) -> None:
        """Print a seed's warnings, unless another has said the same. Its error is kept for last."""
        for line in notes:
            if line.startswith("error: "):
                self._errors[seed] = (line + notes.read()).removeprefix("error: ").rstrip()
            elif not line.startswith((_RESUME_HINT, "Interrupted.")):
                with self._printing:
                    if self._first_to_say.setdefault(line, seed) == seed:
                        print(line, end="", file=sys.stderr)
