"""Measure every speed figure of the docs in one run: `make benchmark`. Run nothing beside it."""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from time import perf_counter
from timeit import timeit

import gymnasium as gym
import numpy as np
from beside import KINDS, first_step
from stages import OPEN_CELLS, step_profile

from mmwave_gym import TASKS, Config
from mmwave_lab import evaluate

ROOT = Path(__file__).parent.parent
ENV = "mmwave_gym:MmWave-v0"
ROUNDS = 7


def table(headers, rows):
    print(f"| {' | '.join(headers)} |\n|{'---|' * len(headers)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


@contextmanager
def one_core():
    """Pin this process, where the system allows it."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {max(cores)})
    yield
    if cores:
        os.sched_setaffinity(0, cores)


def stepper(env, n_steps):
    """Return a function that plays random actions, resets included, and gives steps a second."""
    env.action_space.seed(0)
    actions, n_cells = [env.action_space.sample() for _ in range(101)], getattr(env, "num_envs", 0)
    env.reset(seed=0)

    def run():
        counted, start = 0, perf_counter()
        for step in range(n_steps):
            _, _, terminated, truncated, _ = env.step(actions[step % len(actions)])
            counted += n_cells or 1
            if not n_cells and (terminated or truncated):
                env.reset()
            elif n_cells and truncated[0]:
                counted -= n_cells  # The next call only resets, so it is no step.
        return counted / (perf_counter() - start)

    return run


def vector(n_cells, episodes, **options):
    envs = gym.make_vec(ENV, num_envs=n_cells, **options)
    return stepper(envs, episodes * (envs.config.n_blocks + 1))


def side_by_side(runners):
    """Take turns, so that a slow spell of the machine falls on all alike. Return medians."""
    rounds = [{name: run() for name, run in runners.items()} for _ in range(ROUNDS)]
    return {name: median(each[name] for each in rounds) for name in runners}


def oracle_rate():
    sys.path.insert(0, str(ROOT / "tests"))
    from oracles.ideal import OracleCell

    cell, start = OracleCell(Config()), perf_counter()
    cell.reset(0)
    for _ in range(100):
        cell.step()
    return 100 / (perf_counter() - start)


def steps():
    runners = {
        "CartPole-v1": stepper(gym.make("CartPole-v1"), 50_000),
        "MmWave-v0, 64 cells": vector(64, 3),
        "MmWave-v0, 64 cells, no precoder": vector(64, 2, precoder="none"),
        "MmWave-v0, single": stepper(gym.make(ENV), 10_000),
        "MmWaveDiscrete-v0, single": stepper(gym.make("mmwave_gym:MmWaveDiscrete-v0"), 10_000),
        "The tests' NumPy oracle": oracle_rate,
    }
    if find_spec("mobile_env"):
        runners["mobile-env, small"] = stepper(gym.make("mobile_env:mobile-small-central-v0"), 300)
    else:
        print("mobile-env is left out: pip install -r benchmarks/requirements.txt\n")
    with one_core():
        rates = side_by_side(runners)
    rows = [[n, f"{rate:,.0f}", f"{rate / rates['CartPole-v1']:.3f}"] for n, rate in rates.items()]
    table(["One core", "Steps a second", "Of CartPole"], rows)


def tasks():
    runners = {task: vector(64, 2, task=task) for task in TASKS if task != "dense"}
    runners['`fading="delays"`'] = vector(64, 2, fading="delays")
    with one_core():
        rates = side_by_side(runners)
    rows = [[name, f"{rate / rates['paper']:.2f}", f"{rate:,.0f}"] for name, rate in rates.items()]
    table(["64 cells, one core", "Of the paper task", "Steps a second"], rows)


def sites():
    runners, sizes = {1: vector(64, 2)}, {}
    for n_sites in (3, 7, 19):
        tracemalloc.start()
        runners[n_sites] = vector(n_envs := round(64 / n_sites), 1, task="dense", n_sites=n_sites)
        sizes[n_sites] = tracemalloc.get_traced_memory()[0] / n_envs / 2**20
        tracemalloc.stop()
    with one_core():
        rates = side_by_side(runners)
    rows = [
        [f"{n}", f"{n * rates[n] / rates[1]:.2f}"]
        + [f"{each / (n * (n - 1)):.2f}" for each in (1e6 / rates[n], size)]
        for n, size in sizes.items()
    ]
    table(["Sites", "A site's step rate over `paper`'s", "µs for a pair", "MB for a pair"], rows)


def features(view):
    return np.log1p(abs(view.channel) ** 2).mean(axis=1)


def calm(view):
    return view.reward - 0.05 * (view.chosen & ~view.chosen_before).sum(axis=1)


def interfaces():
    options = {
        "The default": {},
        "A reward of your own": {"reward": calm},
        "`beams` and `weights`": {"controls": ("beams", "weights")},
        "`beams`, `users` and `power`": {"controls": ("beams", "users", "power")},
        "The observation `links`": {"observation": "links"},
        "The observation `channel`": {"observation": "channel"},
        "Your own observation of `view.channel`": {"observation": features},
    }
    with one_core():
        rates = side_by_side({name: vector(64, 2, **each) for name, each in options.items()})
    rows = [[name, f"{rate / rates['The default']:.2f}"] for name, rate in rates.items()]
    table(["64 cells of `paper`, one core", "Of the default"], rows)


def layers():
    strong = {"user_selection": "greedy", "power": "mcs", "priority": "whole-drop"}
    cells = {"paper": {}, "paper with strong layers": strong} | OPEN_CELLS
    with one_core():
        rates = side_by_side({name: vector(64, 1, **x) for name, x in cells.items()})
    rows = [[name, f"{rate / rates['paper']:.2f}", f"{rate:,.0f}"] for name, rate in rates.items()]
    table(["64 cells, one core", "Of the paper task", "Steps a second"], rows)


def threads():
    rows = []
    for n_cells, episodes in ((64, 3), (256, 1)):
        rates = side_by_side({n: vector(n_cells, episodes, n_threads=n) for n in (1, 2)})
        rows.append(
            [str(n_cells), f"{rates[1]:,.0f}", f"{rates[2]:,.0f}", f"{rates[2] / rates[1]:.2f}"]
        )
    table(["Cells", "One thread", "Two threads", "Gain"], rows)


def scaling():
    rows = []
    files = {"traffic": "ftp", "file_mbit": 0.05, "n_blocks": 400}
    for field, small, cell in (
        ("n_ues", 10, {}),
        ("n_ues", 100, {"n_cells": 4}),
        ("n_rbls", 22, {}),
        ("n_rbls", 100, {"n_cells": 4}),
        ("n_cells", 64, {}),
        ("report_delay", 100, {"task": "sounding"}),
        ("deadline_ms", 100, files | {"load_mbps": 300}),
        ("load_mbps", 300, files | {"deadline_ms": 100}),
    ):
        runners, sizes = {}, {}
        for value in (small, 10 * small):
            options = {"n_cells": 16, field: value} | cell
            tracemalloc.start()
            runners[value] = vector(episodes=1, **options)
            sizes[value] = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
        with one_core():
            rates = side_by_side(runners)
        time = rates[small] / rates[10 * small] * (10 if field == "n_cells" else 1)
        memory = sizes[10 * small] / sizes[small]
        rows.append([f"{field} from {small} to {10 * small:,}", f"{time:.1f}", f"{memory:.1f}"])
    table(["Ten times as many", "Time", "Memory"], rows)
    overloaded = {"task": "xr", "load_mbps": 300, "n_blocks": 10**7}
    for name, cell in (("the paper task", {}), ("one overloaded drop", overloaded)):
        code = (
            f"from speed import *; run = stepper(gym.make(ENV, **{cell}), 100_000); run()\n"
            "before = peak_mb()\n"
            "for _ in range(10): run()\n"
            "print(f'take the peak memory from {before:.1f} to {peak_mb():.1f} MB.')"
        )
        print(f"A million steps of {name}", python("-c", code)[1])


def stages():
    with one_core():
        columns = {name: step_profile(**x) for name, x in ({"paper": {}} | OPEN_CELLS).items()}
    rows = [[name, *(f"{x[name]:.1f}" for x in columns.values())] for name in columns["paper"]]
    rows.append(["In all", *(f"{sum(x.values()):.1f}" for x in columns.values())])
    table(["µs for a cell's step", *columns], rows)


def shared_work():
    envs, sharing = gym.make_vec(ENV, 32, task="dense"), [x // 2 for x in range(32)]
    resets = {"own": partial(envs.reset, seed=0), "shared": partial(envs.reset, seed=sharing)}
    with one_core():
        times = side_by_side({name: partial(timeit, x, number=1) for name, x in resets.items()})
        rules = "coordinated", "common-plan", "priced", "priced-plan"
        rounds = [evaluate(rules, task="dense", drops=2).policies for _ in range(ROUNDS)]
    print(f"32 networks reset on 16 drops in {times['shared'] / times['own']:.2f} of the time.")
    for central, plan in (rules[:2], rules[2:]):
        ratio = median(x[plan].ms_per_block / x[central].ms_per_block for x in rounds)
        print(f"{plan} takes {ratio:.2f} times as long as {central}.")


def training():
    command = ROOT / "train.py", *["ppo", "--task", "xr", "--open", "--steps", "400000", "--out"]
    python("-c", f"from speed import *; gym.make(ENV, **{OPEN_CELLS['open xr']}).reset()")
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "One seed, on one thread": ["--env-threads=1"],
            "One seed, by default": [],
            "`--seeds 2`": ["--seeds=2"],
            "The second seed, on one thread": ["--env-threads=1", "--seed=1"],
        }
        seconds = {
            name: python(*command, f"{folder}/{n}", *flags)[0]
            for n, (name, flags) in enumerate(runs.items())
        }
        share = json.loads(Path(folder, "0", "progress.json").read_text())["env_share"]
    table(["400,000 steps on `xr`", "Seconds"], [[name, f"{x:.0f}"] for name, x in seconds.items()])
    first, _, both, second = seconds.values()
    print(f"Two seeds take {both / (first + second):.2f} of the time of one after the other.")
    print(f"On one thread, the env takes {share:.0%} of the training time.\n")


def start():
    cold = {task: first_step(ROOT, task=task) for task in KINDS}
    with tempfile.TemporaryDirectory() as cache:
        warm = median([first_step(ROOT, cache) for _ in range(6)][1:])
    times = {
        **{f"First step of `{name}`, compiling": time for name, time in cold.items()},
        "First step, from the cache": warm,
        "`evaluate.py --help`": python(ROOT / "evaluate.py", "--help")[0],
    }
    table(["A new process", "Seconds"], [[name, f"{time:.2f}"] for name, time in times.items()])


def schedulers():
    def times(names, drops, solver="search", **cell):
        with one_core():
            result = evaluate(names, Config(**cell), drops, solver=solver)
        return {name: scores.ms_per_block for name, scores in result.policies.items()}

    quick, slow = (
        ["round-robin", "heuristic", "greedy"],
        ["best-beams", "offline", "optimal", "bound"],
    )
    columns = [times(quick, 20, precoder=p) | times(slow, 3, precoder=p) for p in ("zf", "none")]
    columns += [times(quick, 5, precoder=p, n_ues=30, n_rf_chains=8) for p in ("zf", "none")]
    rows = [[n, *(f"{c[n]:.3g}" if n in c else "-" for c in columns)] for n in quick + slow]
    table(
        ["ms for a mega block", "ZF", "No precoder", "U=30, K=8, ZF", "The same, no precoder"], rows
    )
    search, lp = (times(["offline"], 3, how, n_blocks=5)["offline"] for how in ("search", "lp"))
    print(f"The LP takes {lp:.0f} ms, {lp / search:.0f} times the subset search.")
    print(f"greedy costs {columns[0]['greedy'] / columns[0]['heuristic']:.0f} times the heuristic.")
    print(f"The peak memory is {peak_mb():.0f} MB.\n")


def peak_mb():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would start from the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def python(*arguments, **variables):
    """Run a new Python, and return its seconds and its output."""
    begun = perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parent,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return perf_counter() - begun, done.stdout


if __name__ == "__main__":
    every = [schedulers, steps, tasks, sites, interfaces, layers, threads, scaling, stages]
    every += [shared_work, training, start]
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for name in chosen:
        parts[name]()
