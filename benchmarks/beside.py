"""This checkout's speed over that of another, measured by turns. Run nothing beside it."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from stages import OPEN_CELLS

from mmwave_lab.results.tables import markdown_table

ROOT = Path(__file__).parents[1]
KINDS = "paper", "xr", "dense"  # Each is compiled by itself.
# It runs in each checkout, so it may use only what every release has.
WORKER = """
import json, os, sys, time, gymnasium
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))}) if hasattr(os, "sched_setaffinity") else 0
made = {}
for line in sys.stdin:
    if line not in made:
        options = json.loads(line)
        n_cells, _ = options.pop("cells", 64), options.pop("seeds", None)
        made[line] = (
            gymnasium.make_vec("mmwave_gym:MmWave-v0", n_cells, **options)
            if n_cells
            else gymnasium.make("mmwave_gym:MmWave-v0", **options)
        )
    env = made[line]
    if seeds := json.loads(line).get("seeds"):
        start = time.perf_counter()
        env.reset(seed=seeds)
        print(time.perf_counter() - start, flush=True)
        continue
    env.action_space.seed(0)
    actions, n_cells = [env.action_space.sample() for _ in range(100)], getattr(env, "num_envs", 1)
    start = time.perf_counter()
    for drop in range(n_drops := 1 if n_cells > 1 else 30):
        env.reset(seed=drop)
        for action in actions:
            env.step(action)
    print(100 * n_drops * n_cells / (time.perf_counter() - start), flush=True)
"""


def worker(folder):
    """Return a function that gives a checkout's steps a second on the env of some options."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    process = subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, env=env, **pipes)

    def rate(options):
        print(json.dumps(options), file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return rate


def first_step(folder, cache=None, task="paper"):
    """Return the seconds that a new process takes to its first step. With no cache, it compiles."""
    code = f"import gymnasium as g; e = g.make('mmwave_gym:MmWave-v0', task='{task}'); e.reset()"
    with tempfile.TemporaryDirectory() as empty:
        env = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": cache or empty}
        start, step = time.perf_counter(), "; e.step(e.action_space.sample())"
        subprocess.run([sys.executable, "-c", code + step], cwd=folder, env=env, check=True)
        return time.perf_counter() - start


def shared_reset(rate):
    """Return the seconds to reset 32 networks on 16 drops."""
    return rate({"task": "dense", "cells": 32, "seeds": [x // 2 for x in range(32)]})


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of another checkout")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    here, there = worker(ROOT), worker(options.other.resolve())
    tasks = ("paper", "no-precoder", "crowded", "walking", "sounding", "xr")
    cells = {task: {"task": task} for task in tasks} | {"dense": {"task": "dense", "cells": 9}}
    cells |= {"paper, a single env": {"cells": 0}} | OPEN_CELLS
    pairs = {f"{name}, over the other's": ((here, x), (there, x)) for name, x in cells.items()}
    with tempfile.TemporaryDirectory() as folder:
        sizes = np.random.default_rng(0).normal(62_500, 6500, 3600).round()
        (trace := Path(folder, "video.csv")).write_text("".join(f"{x},{1 / 60}\n" for x in sizes))
        own = cells["xr"] | {"arrivals": str(trace), "blockers": 3}
        pairs["xr with a trace and three blockers, over xr"] = (here, own), (here, cells["xr"])
        rows = []
        for name, pair in pairs.items():
            rates = [[rate(cell) for rate, cell in pair] for _ in range(options.rounds + 1)][1:]
            ratio = median(above / below for above, below in rates)
            rows.append([name, f"{median(each[0] for each in rates):,.0f}", f"{ratio:.3f}"])
    print(markdown_table(["Cell", "Steps a second", "Ratio"], rows), flush=True)
    resets = [shared_reset(here) / shared_reset(there) for _ in range(options.rounds + 1)][1:]
    print(f"Resetting 32 networks of dense on 16 drops takes {median(resets):.2f} of the time.")
    with ThreadPoolExecutor(2) as pool:  # At once, so that a slow spell falls on both.
        for task in KINDS:
            start = partial(first_step, task=task)
            times = [list(pool.map(start, (ROOT, options.other.resolve()))) for _ in range(3)]
            ratio = median(ours / theirs for ours, theirs in times)
            print(f"The first step of {task} takes {ratio:.2f} of the time.", flush=True)


if __name__ == "__main__":
    main()
