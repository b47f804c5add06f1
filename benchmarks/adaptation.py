"""The heuristic under each link adaptation, and what that costs: the table of docs/realism.md."""

import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from results import fill

from mmwave_gym import TASKS
from mmwave_lab import Entry, evaluate
from mmwave_lab.results.statistics import estimate
from mmwave_lab.results.tables import markdown_table

MARGINS, NONE = {"margin_db": 3, "margin_step_db": 2}, {"margin_db": 0, "margin_step_db": 0}
LAYERS = {name: NONE | {"link_adaptation": name} for name in ("error-aware", "expected-rate")}
LATE = {"fading": "doppler", "report_delay": 1, "report_noise": 0.1}
CELLS = {f"`{task}`": TASKS[task] for task in ("walking", "sounding", "dense", "headset")}
CELLS["`xr` at 2 Mbit/s, with the reports of `walking`"] = TASKS["xr"].replace(**LATE, load_mbps=2)
CELLS |= {
    f"`{task}`, predicted": TASKS[task].replace(prediction_order=12)
    for task in ("walking", "sounding", "headset")
}


def row(name, cell):
    """Return the three scores, and the last over the better of the others."""
    methods = {"margins": MARGINS} | LAYERS
    if cell.has_exact_reports:
        del methods["error-aware"]
    policies = {label: Entry("heuristic", **method) for label, method in methods.items()}
    *others, ours = (found := evaluate(policies, cell, jobs=None).policies).values()
    rival, digits = max(others, key=lambda x: x.score), ".3f" if cell.has_traffic else ".1f"
    print(f"{name}: {np.sum(ours.score_per_drop == 0)} drops score 0 with expected-rate")
    scores = [format(found[x].score, digits) if x in found else "" for x in ("margins", *LAYERS)]
    return [name, *scores, f"{estimate(ours.score_per_drop, rival.score_per_drop):.3f}"]


def speed():
    """Return the steps of `walking` with expected-rate, over those with error-aware."""
    options = {"task": "walking", "controls": ["weights"]}
    envs = [gym.make_vec("mmwave_gym:MmWave-v0", 64, **options, **x) for x in LAYERS.values()]
    seconds = np.zeros((9, 2))
    for turn, place in np.ndindex(seconds.shape):
        envs[place].reset(seed=turn)
        action, start = np.zeros(envs[place].action_space.shape), time.perf_counter()
        for _ in range(100):
            envs[place].step(action)
        seconds[turn, place] = time.perf_counter() - start
    return np.median(seconds[:, 0] / seconds[:, 1])


if __name__ == "__main__":
    headers = ["Cell", "Margins", *(f"`{name}`" for name in LAYERS), "Over the better of those two"]
    table = markdown_table(headers, [row(*each) for each in CELLS.items()])
    cost = f"\nOn 64 cells of `walking`, `expected-rate` makes {speed():.2f} of the steps of "
    cost += "`error-aware`.\n"
    fill(Path(__file__).parents[1] / "docs/realism.md", "adaptation", table + cost)
