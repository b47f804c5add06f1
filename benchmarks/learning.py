"""Train the agents of docs/agents.md, then remake their tables and figures."""

import contextlib
import io
import json
import multiprocessing
import runpy
import shutil
import timeit
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
import tyro
from matplotlib.figure import Figure
from parts import PARTS
from results import best, fill, rules, stored_result

import agents
from agents.runs.folder import BEST, PROGRESS, RECORD
from agents.runs.record import Run
from agents.runs.shipped import OPEN_2, shipped_folder
from mmwave_gym import TASKS
from mmwave_lab import Result, cli, evaluate, sweep
from mmwave_lab.experiments import published
from mmwave_lab.results.plots import save_figure
from mmwave_lab.results.statistics import estimate
from mmwave_lab.results.tables import markdown_table

ROOT, SEEDS, DROPS = Path(__file__).resolve().parents[1], range(3), 200
PAGE, FIGURES, ENERGY = ROOT / "docs/agents.md", ROOT / "docs/figures", ROOT / "examples/energy.py"
ALGORITHMS = {"xr": "ppo", "headset": "ppo", "dense": "es", "walking": "ppo", "sounding": "es"}
PRICES, SIZES, LOADS = ("cheap", "fair", "dear"), [4, 8, 16, 24, 32], [15, 30, 60]
_BRIEF = "--steps 200000 --keep last --validation-drops 2 --validate-every 200000"
_THRIFTY = "ppo --open --power auto --controls beams weights backoff --steps 200000"
RUNS = {  # task/name/seed: the arguments of train.py, beside --task and --seed
    **{
        f"{task}/{OPEN_2}/{seed}": f"{algorithm} --open"
        for task, algorithm in ALGORITHMS.items()
        for seed in SEEDS
    },
    **{f"xr/quick/{seed}": "ppo --open --steps 400000" for seed in SEEDS},
    "xr/varied/0": "ppo --open --steps 400000 --vary n_ues=8,16,24 --vary load_mbps=15,30,60",
    **{f"paper/{x}/0": f"{_THRIFTY} --reward {ENERGY}:{x}" for x in PRICES},
    "paper/free/0": _THRIFTY,
    **{
        f"{task}/{part}/{seed}": f"ppo --open {_BRIEF} {flags}"
        for seed in SEEDS
        for task in ("headset", "xr")
        for part, (_, flags, _) in PARTS.items()
    },
}


@dataclass(frozen=True)
class Options:
    """Train the agents of docs/agents.md, then remake their tables and figures."""

    out: Path = Path("runs/learning")
    """Where the runs and scores go. Those that have finished are used again."""
    only: tuple[str, ...] = ()
    """Only train the runs that match these patterns, such as 'xr/*', and draw nothing."""
    ship: tuple[str, ...] = ()
    """For these tasks, put the seed that did best on validation drops into the package."""
    jobs: int = 2
    """Runs to train at once."""


def train(out, run):
    """Train one agent and score it on the test drops, unless that has been done."""
    task, name, seed = run.split("/")
    if (out / run / "test.json").exists():
        return
    change = PARTS[name][2] if name in PARTS else contextlib.nullcontext()
    # The folder is relative, so that no shipped run records a path of the machine.
    flags = [*RUNS[run].split(), "--task", task, "--seed", seed, "--out", run, "--overwrite"]
    flags += ["--env-threads", "1"]
    with contextlib.chdir(out), change:
        with contextlib.redirect_stdout(io.StringIO()):
            if cli.main(["train", *flags]):
                raise RuntimeError(f"{run} failed.")
        metrics = {"watts": f"{ENERGY}:watts"} if task == "paper" else None
        result = evaluate({"agent": run}, task=task, drops=DROPS, metrics=metrics)
        result.save_json(Path(run, "test.json"))
    print(run, f"{progress_of(out / run)['seconds']:.0f} s", flush=True)


def progress_of(folder):
    """Return a run's validations and times."""
    return json.loads((folder / PROGRESS).read_text())


def scores(out, group):
    """Return the scores [seeds, drops] of the runs task/name."""
    found = (Result.load(out / group / f"{seed}/test.json") for seed in SEEDS)
    return np.array([each.policies["agent"].score_per_drop for each in found])


def minutes(out, group, seeds=SEEDS):
    """Return the mean time that those runs took."""
    return f"{np.mean([progress_of(out / group / str(x))['seconds'] for x in seeds]) / 60:.1f}"


def heuristic(task):
    """Return the scores [drops] of a task's heuristic."""
    return published.load_row(task, "heuristic", DROPS).score_per_drop


def best_seed(out, task):
    """Return the seed that did best on validation drops."""
    return max(SEEDS, key=lambda x: progress_of(out / task / OPEN_2 / str(x))["best"]["score"])


def seeds(out):
    """Each seed of the recipes."""
    rows = []
    for task, name in [*((task, OPEN_2) for task in ALGORITHMS), ("xr", "quick")]:
        group, below = f"{task}/{name}", heuristic(task)
        found, steps = scores(out, group), Run.read(out / group / "0").settings.steps
        each = [f"{x.mean() / below.mean():.3f}" for x in found]
        time = "[Speed](speed.md#training)"
        if name == OPEN_2:
            seed = best_seed(out, task)
            each[seed], time = f"**{each[seed]}**", minutes(out, group, [seed])
        first = [f"`{task}`", f"`{ALGORITHMS[task]}`", f"{steps / 1e6:g}", time]
        stored = stored_result(task)
        rule = stored.policies[best(stored, rules(stored))].score_per_drop
        means = (f"{estimate(found, x):.3f}" for x in (below, rule))
        rows.append([*first, ", ".join(each), *means])
    headers = ["Task", "Algorithm", "Million steps", "Minutes", "Seeds 0, 1, 2", "Their mean"]
    return markdown_table([*headers, "Over the best rule"], rows)


def parts(out):
    """What the policy loses without each of its parts."""
    rows = []
    for part, (label, flags, _) in list(PARTS.items())[1:]:
        rows.append([label + (f" (`{flags}`)" if flags else "")])
        for task in "xr", "headset":
            found = (scores(out, f"{task}/{name}") for name in (part, "whole"))
            rows[-1].append(f"{estimate(*found):.3f}")
        times = (float(minutes(out, f"headset/{name}")) for name in (part, "whole"))
        rows[-1].append(f"{next(times) / next(times):.1f}")
    return markdown_table(["Without", "`xr`", "`headset`", "Training time"], rows)


def decisions():
    """The time of one decision, alone and on one thread, in the agent and in ONNX Runtime."""
    import onnxruntime

    torch.set_num_threads(1)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    rows = []
    for task in ALGORITHMS:
        agent = agents.load(OPEN_2, TASKS[task])
        env = gym.make("mmwave_gym:MmWave-v0", task=task, **agent.env_options)
        seen = env.reset(seed=0)[0]
        # One site decides, as a batch of one.
        seen = {key: x[:1] if agent.config.n_sites > 1 else x[None] for key, x in seen.items()}
        tensors = {key: torch.tensor(x) for key, x in seen.items()}
        model = torch.onnx.export(agent.module, (tensors, {}), input_names=[*seen], verbose=False)
        session = onnxruntime.InferenceSession(model.model_proto.SerializeToString(), options)
        calls = lambda: agent.act(seen), lambda: session.run(None, seen)  # noqa: B023
        times = [np.median(timeit.repeat(call, number=1, repeat=500)) for call in calls]
        weights = sum(each.numel() for each in agent.module.parameters())
        rows.append([f"`{task}`", f"{weights:,}", *(f"{1000 * each:.2f}" for each in times)])
    return markdown_table(["Task", "Weights", "In Python, ms", "In ONNX Runtime, ms"], rows)


def draw_energy(out):
    """Draw the GM against the power, for each price and for two rules."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes, prices = figure.subplots(), {"free": 0}
    prices |= {x: runpy.run_path(str(ENERGY))[x].keywords["price"] for x in PRICES}
    found = {
        f"price {x:g}": Result.load(out / f"paper/{name}/0/test.json") for name, x in prices.items()
    }
    rows = {label: result.policies["agent"] for label, result in found.items()}
    written = evaluate(
        ["heuristic", "least-power"], drops=DROPS, metrics={"watts": f"{ENERGY}:watts"}, jobs=None
    )
    points = {}
    for label, row in (rows | written.policies).items():
        points[label] = row.metric_means["watts"].value, row.gm_mbps
        axes.annotate(label, points[label], (6, -12), textcoords="offset points")
        print(label, *(f"{x:.1f}" for x in points[label]))
    axes.plot(*zip(*(points[x] for x in rows), strict=True), "o-", color="C3", label="Agents")
    axes.plot(*zip(*(points[x] for x in written.policies), strict=True), "s", label="Rules")
    axes.set(xlabel="Mean power drawn, W", ylabel="GM, Mbit/s")
    axes.margins(0.25, 0.15), axes.grid(alpha=0.3), axes.legend(loc="lower right")
    return figure


def draw_varied(out):
    """Draw the agent of many cells beside that of one, across UEs and loads."""
    policies = {
        "trained with --vary": out / "xr/varied/0",
        "trained at one size": out / "xr/quick/0",
    }
    over = {"n_ues": SIZES, "load_mbps": LOADS}
    found = sweep(policies, over, drops=50, task="xr", jobs=None)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, load in zip(figure.subplots(1, len(LOADS), sharey=True), LOADS, strict=True):
        for label in policies:
            value, low, high = np.array([found.figure("ratio", label, (n, load)) for n in SIZES]).T
            axes.errorbar(SIZES, value, (value - low, high - value), fmt="o-", ms=4, label=label)
        axes.set(title=f"{load} Mbit/s for each UE", xlabel="UEs", xticks=SIZES)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Share on time, over the heuristic's"), figure.axes[0].legend()
    return figure


def main(options):
    """Train what is missing, and rewrite the page."""
    out = options.out.resolve()
    wanted = [run for x in options.only or "*" for run in RUNS if fnmatch(run, x)]
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(train, [out] * len(wanted), dict.fromkeys(wanted)))
    for task in options.ship:
        (home := shipped_folder(OPEN_2, task)).mkdir(exist_ok=True)
        for file in RECORD, BEST, PROGRESS:
            shutil.copy(out / task / OPEN_2 / str(best_seed(out, task)) / file, home)
    if not options.only:
        for table in seeds, parts:
            fill(PAGE, table.__name__, table(out))
        fill(ROOT / "docs/guides/export.md", "decisions", decisions())
        save_figure(draw_energy(out), FIGURES / "energy.png")
        save_figure(draw_varied(out), FIGURES / "varied.png")


if __name__ == "__main__":
    main(tyro.cli(Options))
