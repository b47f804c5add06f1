"""`mmwave-gym train`, which is also train.py."""

import itertools
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, make_dataclass, replace
from pathlib import Path
from typing import Any

import tyro
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

import agents
from agents.runs.folder import RECORD, Folder, as_path
from agents.runs.record import Run
from agents.runs.shipped import find_run
from agents.settings import ALGORITHMS
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.tasks import nearest_task, task_of
from mmwave_gym.user_code.code import is_code
from mmwave_lab.cli import flags
from mmwave_lab.cli.train_seeds import MAX_SEEDS, TEST_HINT, runs_in, say_how_to_resume, train_seeds

_USAGE = """usage: mmwave-gym train {ppo,dqn,es} [--task NAME] [--steps N] [--out FOLDER] ...

Train an agent. `mmwave-gym train ppo --help` lists every flag.

  ppo  PPO, which scores each beam, and can also choose users and power.
  dqn  DQN, which values each beam set.
  es   Evolution strategies, which learn from whole drops. They suit several sites."""


_KEPT = {"score": "best", "reward": "best by reward", "last": "last"}
_REWARDS = {
    "gm": "the rise of the GM (--objective gm)",
    "env": "the env's reward (--objective env)",
}
_HELP = (
    "Train an agent. With --task and --open, this shows their hyperparameters. The defaults shown "
    "for the cell are always those of the task paper."
)


@dataclass(frozen=True)
class _Folder:
    out: Path | None = None
    """The run folder. Without it, a new one under runs/."""
    resume: bool = False
    """Go on from the last checkpoint in --out, with the flags that it was started with. A larger
    --steps trains a finished run further."""
    overwrite: bool = False
    """Replace the run that is in --out."""
    seeds: int | None = None
    """Train so many seeds side by side, from --seed on. Each gets a folder in --out, which evaluate
    then takes as one group."""
    env_threads: int | None = None
    """The most threads to step the cells on. By default, all cores are used. The agent does not
    depend on it."""


@dataclass(frozen=True)
class _Design:
    open: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take the task's recipe: its controls, observation, inner layers and hyperparameters. Other
    flags go on top."""
    vary: flags.GridFlag = field(default_factory=list)
    """Train one agent for every value of a field, as in n_ues=8,16,24. More of these make a
    grid."""
    controls: tyro.conf.UseAppendAction[list[tuple[str, ...]]] = field(default_factory=list)
    """What the agent decides: any of beams (the default), weights, margins, users, power and
    backoff."""
    observation: str | None = None
    """What it sees: slots (the default), links, channel, or file.py:name of your own function.
    --reward takes such a name too."""
    network: str | None = None
    """file.py:name of your own torch module."""
    init: str | None = None
    """Start from the weights of this run folder or shipped agent, in a network of its sizes."""
    keep: str | None = None
    """Which agent is the run's best: that of the highest validation score or reward, or the last.
    By default reward, if --reward names a function of yours, and else score."""
    trust_code: tyro.conf.FlagCreatePairsOff[bool] = False
    """With --resume, run the files that the run names for its observation, reward and network."""


def main(argv: list[str]) -> None:
    """Train the agent that `argv` describes."""
    if not argv or argv[0].startswith("-"):
        if argv and not {"-h", "--help"} & set(argv):
            raise InputError("Name the algorithm first, as in: train ppo --steps 300000.")
        print(_USAGE)
        return
    algorithm = checks.choice("algorithm", argv[0], ALGORITHMS)
    kind, named = ALGORITHMS[algorithm], re.search(r"--task[ =](\S+)", " ".join(argv))
    # This default is only for --help.
    shown = field(default=kind.for_task(named[1] if named else "paper", open="--open" in argv))
    groups: list[Any] = [("run", _Folder), ("design", _Design), ("learning", kind, shown)]
    options: Any = make_dataclass("Options", groups, namespace={"__doc__": _HELP})
    parsed, cell = flags.parse(options, argv[1:], f"train {algorithm}")
    settings, out, resume = parsed.learning, parsed.run.out, parsed.run.resume

    typed = flags.typed_flags(argv)
    given = {name: value for name, value in asdict(settings).items() if name in typed}
    if resume and out is None:
        raise InputError("--resume needs --out, the run to go on with.")
    begun = list(runs_in(as_path(out))) if resume and not (as_path(out) / RECORD).exists() else []
    if parsed.run.seeds is not None or begun:
        first = given.get("seed", begun[0] if begun else 0)
        count = max(begun[-1] + 1 - first, 1) if parsed.run.seeds is None else parsed.run.seeds
        seeds = range(first, first + checks.integer("seeds", count, 1, MAX_SEEDS))
        with _new_or(out, algorithm) as group:
            how = {"resume": resume, "overwrite": parsed.run.overwrite}
            train_seeds(argv, as_path(group), seeds, given.get("steps"), **how)
        return
    design = asdict(parsed.design)
    design["controls"] = (
        " ".join(itertools.chain(*design["controls"])) if "controls" in typed else None
    )
    design["vary"] = flags.read_grid("vary", design["vary"]) or None
    design["reward"] = cell.fields.pop("reward") if is_code(cell.fields.get("reward")) else None
    if design["reward"] and given.get("objective") == "gm":
        raise InputError(
            f"--objective gm would replace --reward {design['reward']}. Leave one out."
        )
    if design["network"] or is_code(design["observation"]):  # It takes the gentler settings.
        given = {"policy": "mlp"} | given
    channels: Folder | None = cell.channels_path
    if resume:
        run = Run.read(out)
        if cell.task not in (None, run.task or task_of(run.config)):
            raise InputError(f"{out} was not started with --task {cell.task}. Leave that flag out.")
        config, channels = run.config.replace(**cell.fields), channels or run.channels
        if run.settings.algorithm == algorithm:
            settings = replace(run.settings, **given)
        if design.pop("open") and not run.replaced:
            raise InputError(f"{out} was not started with --open. Leave that flag out.")
    else:
        config, _ = cell.resolve()
        if design["init"]:
            begins = Run.read(find_run(design["init"], config)[0]).settings
            given = {x: getattr(begins, x) for x in ("policy", "width", "layers", "start")} | given
        elif str(design["observation"]).lower() == "links" and not kind.discrete:
            # The staged network has hyperparameters of its own, and no layers to count.
            given = {"policy": "graph" if "layers" in given else "staged"} | given
        task = cell.task or nearest_task(config, headset=design["open"])
        settings = settings.for_task(task, open=design["open"], **given)
    train = agents.train  # This refuses if torch is missing, before a folder is made for nothing.
    with _new_or(out, algorithm) as folder, _Display(settings.steps, str(folder)) as display:
        quoted = shlex.quote(str(folder))
        try:
            progress = train(
                settings,
                folder,
                config=config if resume else cell.fields,
                task=None if resume else cell.task,
                channels=channels,
                arrivals=cell.arrivals,
                attenuation=cell.attenuation,
                **design,
                resume=resume,
                overwrite=parsed.run.overwrite,
                env_threads=parsed.run.env_threads,
                command=["mmwave-gym", "train", *argv],
                report=display.show,
            )
        except KeyboardInterrupt:
            if display.n_shown is not None:
                say_how_to_resume(algorithm, f"--out {quoted}", folder)
            raise
    run = Run.read(folder)
    reward = "your function" if "reward" in run.code else _REWARDS[run.settings.objective]
    print(
        f"Trained for {progress['step']:,} steps in {progress['seconds']:.0f} s, "
        f"{progress['env_share']:.0%} of it inside env.step.\n"
        f"It was rewarded by {reward}.\n"
        f"Kept the {_KEPT[run.keep]}: {_describe(progress['best'], run.keep)}.\n"
        f"{TEST_HINT}{quoted}"
        + (f" --channels {shlex.quote(str(channels))}" if channels else "")
        + (" --trust-code" if run.roles_with_code - {"reward"} else "")
    )


@contextmanager
def _new_or(out: Path | None, algorithm: str) -> Iterator[Path]:
    """Give the user's folder, or else a new one, which goes again if it stays empty."""
    folder = out or _claim_folder(algorithm)
    try:
        yield folder
    finally:
        if out is None and not any(folder.iterdir()):
            folder.rmdir()


def _claim_folder(algorithm: str) -> Path:
    """Make the first free one of runs/ppo-1, runs/ppo-2 and so on. Two runs never get the same."""
    Path("runs").mkdir(exist_ok=True)
    for number in itertools.count(1):
        folder = Path("runs", f"{algorithm}-{number}")
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
    return folder


def _describe(score: dict[str, Any], keep: str) -> str:
    ratio = "" if score["ratio"] is None else f", {score['ratio']:.3f} times the heuristic"
    found = f"GM {score['gm_mbps']:.2f} Mbit/s"
    if score.get("score", score["gm_mbps"]) != score["gm_mbps"]:
        found = f"share on time {score['score']:.3f}"
    elif not score["gm_mbps"]:
        found, ratio = "finds a user with nothing in every drop, so there is no score yet", ""
    if "ratios" in score:
        found = f"in {len(score['ratios'])} cells"
    reward = f", reward {score['reward']:.5g}" if keep == "reward" else ""
    return f"step {score['step']:>7,}, validation {found}{ratio}{reward}"


class _Display:
    """A progress bar, with a line above it for each validation."""

    def __init__(self, steps: int, folder: str) -> None:
        console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        self._bar = Progress(*columns, console=console, transient=True, refresh_per_second=4)
        self._task = self._bar.add_task("Training", total=steps)
        self._folder = folder
        self.n_shown: int | None = None

    def __enter__(self) -> "_Display":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def show(self, step: int, progress: dict[str, Any]) -> None:
        """Move the bar, and print the validations that are new."""
        console, scores = self._bar.console, progress["validations"]
        if self.n_shown is None:  # Not before, so that a refusal is all that a user sees.
            console.print(f"Training in {self._folder}")
            self._keep = Run.read(self._folder).keep
            self._bar.reset(self._task, completed=step)
            if console.is_terminal:
                self._bar.start()
            self.n_shown = len(scores) - 1
        for score in scores[self.n_shown :]:
            console.print(f"  {_describe(score, self._keep)}")
        self.n_shown = len(scores)
        self._bar.update(self._task, completed=step)
