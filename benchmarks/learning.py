"""Train every agent of docs/agents.md, then redraw that page's curves and tables."""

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

from agents import PRETRAINED, runs
from mmwave_gym import Config
from mmwave_gym.files import write_text
from mmwave_lab import evaluate
from mmwave_lab.results.plots import save_figure
from mmwave_lab.results.result import Result
from mmwave_lab.results.statistics import estimate

ROOT = Path(__file__).parents[1]
PAGE, CURVES = ROOT / "docs/agents.md", ROOT / "docs/figures/learning.png"
PRECODERS = {"zf": "ZF", "none": "No precoder"}
GREEDY_LAYERS = {"user_selection": "greedy", "power": "mcs"}
_STOCK = "--policy mlp --steps 600000 --validate-every 51200"

RECIPES = {  # name: the arguments of train.py, and the seeds
    "ppo": ("ppo --steps 300000", (1, 2, 3)),
    "dqn": ("dqn --steps 300000", (1,)),
    "ppo-env-reward": ("ppo --steps 300000 --objective env --gamma 0.8", (1,)),
    "ppo-mlp": (f"ppo {_STOCK}", (1,)),
    "dqn-mlp": (f"dqn {_STOCK}", (1,)),
    "dqn-greedy": ("dqn --steps 100000 --user-selection greedy --power mcs", (1,)),
    "pretrained-ppo": ("ppo --steps 600000", (0,)),
    "pretrained-dqn": ("dqn --steps 500000", (0,)),
}
ROWS = {  # a baseline or a recipe: its label
    "heuristic": "`heuristic`",
    "ppo-mlp": "PPO, stock network",
    "dqn-mlp": "DQN, stock network",
    "ppo-env-reward": "PPO on the env's reward",
    "ppo": "PPO, three seeds",
    "dqn": "DQN",
    "pretrained-ppo": "`pretrained-ppo`",
    "pretrained-dqn": "`pretrained-dqn`",
    "best-beams": "`best-beams`",
    "offline": "`offline`",
    "greedy": "`greedy`",
    "dqn-greedy": "DQN on the greedy inner layers",
    "bound": "`bound` (not achievable)",
}


@dataclass(frozen=True)
class Options:
    """Train every agent of docs/agents.md, then redraw that page's curves and tables."""

    out: Path = Path("runs/learning")
    """Where the runs and scores go. What is there already is used again, or resumed."""
    only: tuple[str, ...] = ()
    """Only train the runs that match these patterns, such as 'zf/ppo/*', and draw nothing."""
    ship: bool = False
    """Replace the agents inside the package with those trained here."""
    jobs: int = 2
    """Runs to train at once, and workers for evaluation."""


def train(out: Path, precoder: str, name: str, seed: int) -> None:
    """Run train.py for one agent, unless it has finished."""
    folder, arguments = out / precoder / name / str(seed), RECIPES[name][0].split()
    if (folder / runs.PROGRESS).exists():
        if progress_of(folder)["step"] >= runs.Run.read(folder).settings.steps:
            return
        arguments.append("--resume")
    elif folder.exists():
        arguments.append("--overwrite")
    arguments += ["--precoder", precoder, "--seed", str(seed), "--out", str(folder)]
    command = [sys.executable, ROOT / "train.py", *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(folder, progress_of(folder)["best"], flush=True)


def progress_of(folder: Path) -> dict:
    """Return a run's validations and times."""
    return json.loads((folder / runs.PROGRESS).read_text())


def ship(out: Path) -> None:
    """Copy what loading needs, and the learning curve, into the package."""
    for precoder in PRECODERS:
        for name in PRETRAINED:
            target = runs.shipped_folder(name, precoder)
            target.mkdir(parents=True, exist_ok=True)
            for file in runs.RECORD, runs.BEST, runs.PROGRESS:
                shutil.copy(out / precoder / name / "0" / file, target)


@cache
def score(options: Options, name: str, config: Config, seed: int | str = "") -> Result:
    """Score a baseline, a shipped agent or a recipe's runs on the 200 test drops."""
    policy = name
    if name in RECIPES and name not in PRETRAINED:
        policy = str(options.out / config.precoder / name / str(seed))
    saved = options.out / "scores" / f"{name}-{config.precoder}-{config.n_ues}.json"
    if name not in RECIPES and saved.exists():  # Some baselines take minutes. Agents are quick.
        return Result.load(saved)
    result = evaluate({name: policy}, config, jobs=1 if name in RECIPES else options.jobs)
    if name not in RECIPES:
        result.save_json(saved)
    return result


def summary(options: Options, name: str, config: Config, seed: int | str = ""):
    """Return the figures of that score."""
    return score(options, name, config, seed).summaries[name]


def main_table(options: Options) -> list[list[str]]:
    """Every policy on the default cell."""
    rows = [["Policy", "ZF: GM", "Ratio", "No precoder: GM", "Ratio"]]
    for name, label in ROWS.items():
        rows.append([label])
        for precoder in PRECODERS:
            config = Config(precoder=precoder)
            if name == "dqn-greedy":
                rows[-1] += on_greedy_layers(options, config)
            else:
                found = summary(options, name, config)
                rows[-1] += [f"{found.gm.value:.1f}", f"{found.ratio_to_heuristic:.3f}"]
    return rows


def on_greedy_layers(options: Options, config: Config) -> list[str]:
    """The agent on the greedy inner layers, over the heuristic on the paper's as in other rows."""
    ours = greedy_results(options, config)["agent"].gm
    return [
        f"{ours.mean():.1f}",
        f"{estimate(ours, evaluate('heuristic', config).heuristic_gm):.3f}",
    ]


@cache
def greedy_results(options: Options, config: Config):
    """Score `greedy` and the agent that was trained on its inner layers."""
    policies = {"agent": options.out / config.precoder / "dqn-greedy", "greedy": "greedy"}
    return evaluate(policies, config.replace(**GREEDY_LAYERS)).policies


def greedy_table(options: Options) -> list[list[str]]:
    """The same agent, paired with `greedy`."""
    rows = [["", *PRECODERS.values()], ["GM over `greedy`'s"]]
    for precoder in PRECODERS:
        found = greedy_results(options, Config(precoder=precoder))
        rows[1].append(f"{estimate(found['agent'].gm, found['greedy'].gm[0]):.3f}")
    return rows


def search_table(options: Options) -> list[list[str]]:
    """The shipped agents, paired with `best-beams`."""
    rows = [["GM over that of `best-beams`", *PRECODERS.values()]]
    for name in PRETRAINED:
        rows.append([f"`{name}`"])
        for precoder in PRECODERS:
            ours, theirs = (
                score(options, each, Config(precoder=precoder)).policies[each].gm
                for each in (name, "best-beams")
            )
            rows[-1].append(f"{estimate(ours, theirs[0]):.4f}")
    return rows


def seeds_table(options: Options) -> list[list[str]]:
    """Each seed of PPO, with its training time."""
    rows = [["Seed", "ZF: ratio", "Seconds", "No precoder: ratio", "Seconds"]]
    for seed in RECIPES["ppo"][1]:
        rows.append([str(seed)])
        for precoder in PRECODERS:
            ratio = summary(options, "ppo", Config(precoder=precoder), seed).ratio_to_heuristic
            seconds = progress_of(options.out / precoder / "ppo" / str(seed))["seconds"]
            rows[-1] += [f"{ratio:.3f}", f"{seconds:.0f}"]
    return rows


def transfer_table(options: Options) -> list[list[str]]:
    """The shipped agents on larger cells."""
    names = (*PRETRAINED, "greedy")
    rows = [["Cell", *(f"`{name}`" for name in names)]]
    for precoder, title in PRECODERS.items():
        for n_ues in 20, 30:
            config = Config(n_ues=n_ues, n_rf_chains=8, precoder=precoder)
            ratios = (summary(options, name, config).ratio_to_heuristic for name in names)
            rows.append([f"{title}, U={n_ues}, K=8", *(f"{ratio:.3f}" for ratio in ratios)])
    return rows


def draw_curves(out: Path) -> Figure:
    """Draw the validation ratio of each run: all of it above, and near the heuristic below."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, height_ratios=(1, 2))
    for (whole, near), (precoder, title) in zip(grid.T, PRECODERS.items(), strict=True):
        best = 1.0
        for colour, name in enumerate(name for name in ROWS if name in RECIPES):
            for place, seed in enumerate(() if name == "dqn-greedy" else RECIPES[name][1]):
                scores = progress_of(out / precoder / name / str(seed))["validations"]
                steps, ratios = np.array([(s["step"] / 1000, s["ratio"]) for s in scores]).T
                label = None if place else ROWS[name].replace("`", "")
                whole.plot(steps, ratios, ".-", color=f"C{colour}", lw=1, ms=4, label=label)
                near.plot(steps, ratios, ".-", color=f"C{colour}", lw=1, ms=4)
                best = max(best, ratios.max())
        for axes in whole, near:
            axes.axhline(1, color="black", linewidth=0.8)
            axes.grid(alpha=0.3)
        whole.set(title=title, ylabel="Whole range")
        near.set(xlabel="Training steps (thousands)", ylabel="Validation GM over the heuristic's")
        near.set_ylim(1 - 0.8 * (best - 1), 1 + 1.1 * (best - 1))
    grid[0, 0].legend(ncols=2, fontsize=8, loc="lower right")
    return figure


def main(options: Options) -> None:
    """Train what is missing, and rewrite the page."""
    wanted = [
        (precoder, name, seed)
        for name, (_, seeds) in RECIPES.items()
        for seed in seeds
        for precoder in PRECODERS
        if any(fnmatch(f"{precoder}/{name}/{seed}", pattern) for pattern in options.only or "*")
    ]
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda run: train(options.out, *run), wanted))
    if options.ship:
        ship(options.out)
    if options.only:
        return
    save_figure(draw_curves(options.out), CURVES)
    page = PAGE.read_text(encoding="utf-8")
    for table in main_table, search_table, seeds_table, greedy_table, transfer_table:
        head, *body = table(options)
        text = "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *body))
        print(text)
        page = re.sub(rf"(<!-- {table.__name__} -->\n\n)(\|.*\n)*", rf"\g<1>{text}", page)
    write_text(PAGE, page)


if __name__ == "__main__":
    main(tyro.cli(Options))
