"""Train the agents of docs/agents.md, then remake that page's tables and learning curves."""

import hashlib
import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure

from agents import PRETRAINED, SHIPPED, runs
from agents.runs.folder import BEST, PROGRESS, RECORD
from mmwave_gym import TASKS
from mmwave_gym.files import write_text
from mmwave_gym.tasks import nearest_task
from mmwave_lab import Result, evaluate
from mmwave_lab.results.plots import save_figure
from mmwave_lab.results.statistics import estimate
from mmwave_lab.results.tables import markdown_table

ROOT = Path(__file__).parents[1]
PAGE, CURVES = ROOT / "docs/agents.md", ROOT / "docs/figures/learning.png"

# The shipped PPO of the first two tasks has the plain defaults of PPOSettings.
_PLAIN = "--rollout-steps 100 --epochs 4 --learning-rate 3e-3 --gae-lambda 0.5 --exploration 0"
_FIRST = f"{_PLAIN} --width 32 --layers 2 --gamma 0.5 --reward-scale 3 --average-steps 0"
_STOCK = "ppo --policy mlp --steps 1000000 --validate-every 102400"
_SEARCHING = "--user-selection greedy --power mcs"
_PREDICTING = (
    "--prediction-order 12 --link-adaptation error-aware --priority forecast --margin-db 0 "
    "--margin-step-db 0"
)
_PATIENT_DQN = (
    "--steps 700000 --validate-every 102400 --batch-size 128 --reward-offset 1.1 --reward-scale 8 "
    "--average-steps 150000 --final-epsilon 0.2"
)
_WEIGHING = "--controls beams weights --observation links --validate-every 204800"
_OPEN = {
    "xr": (
        f"ppo {_SEARCHING} {_WEIGHING} --steps 2500000 --log-std-init -0.8 --batch-size 512 "
        "--gamma 0.8 --reward-offset 3.5"
    ),
    "paper": f"dqn {_SEARCHING} --priority forecast {_PATIENT_DQN}",
    "no-precoder": f"dqn {_SEARCHING} --priority forecast {_PATIENT_DQN}",
    "crowded": (
        f"ppo {_SEARCHING} --priority forecast --observation links --steps 300000 "
        "--learning-rate 4e-3 --reward-offset 3 --validation-drops 48"
    ),
    "walking": f"dqn {_PREDICTING} --steps 700000 --reward-offset 1 --reward-scale 4",
    "sounding": f"dqn {_PREDICTING} --steps 2000000",
    "dense": (
        "ppo --priority forecast --power mcs --margin-step-db 5 --target-error-rate 0.07 "
        "--controls beams weights margins --observation links --steps 4000000 --batch-size 512 "
        "--cooperation 0.75 --validate-every 204800"
    ),
}

RUNS = {  # task/name/seed: the arguments of train.py, beside --task and --seed
    **{f"{task}/pretrained-open/0": arguments for task, arguments in _OPEN.items()},
    "sounding/pretrained-dqn/0": "dqn",
    **{
        f"{task}/pretrained-ppo/0": f"ppo {_FIRST} --steps 600000"
        for task in ("paper", "no-precoder")
    },
    **{f"{task}/pretrained-dqn/0": "dqn --steps 500000" for task in ("paper", "no-precoder")},
    **{f"{task}/pretrained-ppo/0": "ppo" for task in ("sounding", "xr", "walking", "crowded")},
    **{f"{task}/pretrained-dqn/0": "dqn" for task in ("xr", "walking")},
    "crowded/dqn/0": "dqn",
    **{f"sounding/ppo/{seed}": "ppo" for seed in (1, 2)},
    **{f"{task}/ppo/0": "ppo" for task in ("paper", "no-precoder")},
    **{f"{task}/myopic/0": "ppo --gamma 0" for task in ("paper", "sounding", "xr")},
    **{f"{task}/stock/0": _STOCK for task in ("paper", "xr")},
    "sounding/stock/0": f"{_STOCK} --learning-rate 3e-3",
    "sounding/recurrent/0": None,
}
LABELS = {
    "pretrained-dqn": "`pretrained-dqn`",
    "pretrained-ppo": "`pretrained-ppo`",
    "dqn": "DQN",
    "ppo": "PPO",
    "myopic": "PPO with γ = 0",
    "stock": "PPO, stock network",
    "recurrent": "PPO, stock network with an LSTM",
}


@dataclass(frozen=True)
class Options:
    """Train the agents of docs/agents.md, then remake that page's tables and learning curves."""

    out: Path = Path("runs/learning")
    """Where the runs and scores go. What is there already is used again, or resumed."""
    only: tuple[str, ...] = ()
    """Only train the runs that match these patterns, such as 'xr/*', and draw nothing."""
    keep: tuple[str, ...] = ("paper/pretrained-[pd]*", "no-precoder/pretrained-[pd]*")
    """Shipped agents that are not trained again, since people have published their scores."""
    ship: bool = False
    """Replace the other agents inside the package with those trained here."""
    jobs: int = 2
    """Runs to train at once, and workers for evaluation."""


def train(out: Path, run: str) -> None:
    """Train one agent, unless it has finished."""
    folder, (task, _, seed) = out / run, run.split("/")
    done = progress_of(folder)["step"] if (folder / PROGRESS).exists() else None
    if RUNS[run] is None:
        command = [ROOT / "benchmarks/recurrent.py"] if done is None else None
    elif done is None:
        command = [ROOT / "train.py", *RUNS[run].split(), "--overwrite"]
    else:
        unfinished = done < runs.Run.read(folder).settings.steps
        command = [ROOT / "train.py", *RUNS[run].split(), "--resume"] if unfinished else None
    if command:
        flags = ["--task", task, "--seed", seed, "--out", run]  # No run records a user's folders.
        subprocess.run(
            [sys.executable, *command, *flags], cwd=out, check=True, stdout=subprocess.DEVNULL
        )
        print(run, {key: progress_of(folder).get(key) for key in ("seconds", "best")}, flush=True)


def progress_of(folder: Path) -> dict:
    """Return a run's validations and times."""
    return json.loads((folder / PROGRESS).read_text())


def folder_of(options: Options, run: str) -> Path:
    """Return where a run is. The shipped agents are those in the package."""
    task, name, _ = run.split("/")
    return runs.shipped_folder(name, task) if name in SHIPPED else options.out / run


@cache
def scores(options: Options, policy: str, task: str, **fields) -> np.ndarray:
    """Return the score on each of the 200 test drops, of a baseline, a shipped agent or a run."""
    config, source = TASKS[task].replace(**fields), policy
    content = repr((policy, config)).encode()
    if policy in PRETRAINED:
        content += (runs.shipped_folder(policy, nearest_task(config)) / BEST).read_bytes()
    elif policy in RUNS:
        file = folder_of(options, policy) / (BEST if RUNS[policy] else "model.zip")
        source, content = file.parent if RUNS[policy] else file, content + file.read_bytes()
    saved = options.out / "scores" / f"{hashlib.sha256(content).hexdigest()[:16]}.json"
    if not saved.exists():
        evaluate({"policy": source}, config, jobs=options.jobs).save_json(saved)
    return Result.load(saved).policies["policy"].score_per_drop


def ratio(options: Options, policy: str, task: str, over: str = "heuristic", **fields) -> str:
    """Return a paired ratio with its interval."""
    found = estimate(*(scores(options, each, task, **fields) for each in (policy, over)))
    return f"{found:.4f}" if abs(found.value - 1) < 0.005 else f"{found:.3f}"


def training(options: Options, run: str) -> list[str]:
    """Return a run's steps in thousands, and its minutes."""
    progress = progress_of(folder_of(options, run))
    return [f"{progress['step'] / 1000:,.0f}", f"{progress['seconds'] / 60:.1f}"]


def default_ppo(task: str) -> str:
    """Return the run that `train.py ppo --task` gives with nothing else."""
    return f"{task}/ppo/0" if f"{task}/ppo/0" in RUNS else f"{task}/pretrained-ppo/0"


def future_table(options: Options) -> list[list[str]]:
    """PPO with the task's discount, and with none."""
    rows = [["Task", "γ", "PPO with γ = 0, over the heuristic", "The task's γ over γ = 0"]]
    for task in ("paper", "sounding", "xr"):
        far, near = default_ppo(task), f"{task}/myopic/0"
        gamma = runs.Run.read(folder_of(options, far)).settings.gamma
        ratios = ratio(options, near, task), ratio(options, far, task, near)
        rows.append([f"`{task}`", f"{gamma:g}", *ratios])
    return rows


def networks_table(options: Options) -> list[list[str]]:
    """The stock and the recurrent network."""
    rows = [["Task", "Agent", "Over the heuristic", "Thousand steps", "Minutes"]]
    for run in RUNS:
        task, name, _ = run.split("/")
        if name in ("stock", "recurrent"):
            rows.append(
                [f"`{task}`", LABELS[name], ratio(options, run, task), *training(options, run)]
            )
    return rows


def seeds_table(options: Options) -> list[list[str]]:
    """Other seeds of PPO on `sounding` than the shipped agent's."""
    rows = [["Seed", "Over the heuristic", "Thousand steps", "Minutes"]]
    for run in ("sounding/ppo/1", "sounding/ppo/2"):
        rows.append([run[-1], ratio(options, run, "sounding"), *training(options, run)])
    return rows


def transfer_table(options: Options) -> list[list[str]]:
    """The shipped agents on larger cells."""
    rows = [["Task", "Cell", *(LABELS[name] for name in PRETRAINED)]]
    for task, n_ues in (("paper", 20), ("no-precoder", 20), ("no-precoder", 30), ("sounding", 20)):
        ratios = (ratio(options, name, task, n_ues=n_ues, n_rf_chains=8) for name in PRETRAINED)
        rows.append([f"`{task}`", f"U={n_ues}, K=8", *ratios])
    return rows


def draw_curves(options: Options) -> Figure:
    """Draw each run's validation ratio, in a panel for each task of one site."""
    figure, lines = Figure(figsize=(12, 6.8), layout="constrained"), {}
    for axes, task in zip(figure.subplots(2, 3).flat, TASKS, strict=False):
        best = 1.0
        for run in (run for run in RUNS if run.startswith(f"{task}/") and RUNS[run]):
            if (name := run.split("/")[1]) in LABELS:
                found = progress_of(folder_of(options, run))["validations"][1:]
                steps, ratios = np.array([(s["step"] / 1000, s["ratio"]) for s in found]).T
                colour, best = f"C{list(LABELS).index(name)}", max(best, ratios.max())
                (lines[name],) = axes.plot(steps, ratios, ".-", color=colour, lw=1, ms=4)
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(title=task, xlim=(0, None), ylim=(1 - 0.7 * (best - 1), 1 + 1.1 * (best - 1)))
        axes.grid(alpha=0.3)
    figure.supxlabel("Training steps (thousands)", size=10)
    figure.supylabel("Validation score over the heuristic's", size=10)
    labels = [LABELS[name].replace("`", "") for name in lines]
    figure.legend(lines.values(), labels, loc="outside upper center", ncols=6, frameon=False)
    return figure


def main(options: Options) -> None:
    """Train what is missing, and rewrite the page."""
    wanted = [
        run
        for run in RUNS
        if any(fnmatch(run, pattern) for pattern in options.only or "*")
        and not any(fnmatch(run, pattern) for pattern in options.keep)
    ]
    options.out.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda run: train(options.out, run), wanted))
    for run in (run for run in wanted if options.ship and "/pretrained" in run):
        folder_of(options, run).mkdir(parents=True, exist_ok=True)
        for file in RECORD, BEST, PROGRESS:
            shutil.copy(options.out / run / file, folder_of(options, run))
    if options.only:
        return
    save_figure(draw_curves(options), CURVES)
    page = PAGE.read_text(encoding="utf-8")
    for table in future_table, networks_table, seeds_table, transfer_table:
        head, *body = table(options)
        text = markdown_table(head, body)
        print(text)
        page = re.sub(rf"(<!-- {table.__name__} -->\n\n)(\|.*\n)*", rf"\g<1>{text}", page)
    write_text(PAGE, page)


if __name__ == "__main__":
    main(tyro.cli(Options))
