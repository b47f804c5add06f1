"""Make the three sweeps of docs/sweeps.md. After a kill, it goes on where it was."""

import shutil
from pathlib import Path

from mmwave_lab import sweep

ROOT = Path(__file__).parents[1]
SWEEPS = {  # task: its best rule, and what is swept
    "walking": ("predictive-tuned", {"speed_kmh": [1, 3, 6, 10]}),
    "xr": ("frame-search", {"n_ues": [4, 6, 8, 10, 12, 16]}),
    "paper": ("greedy-forecast", {"n_rf_chains": [1, 2, 4, 6, 8]}),
}

if __name__ == "__main__":
    for task, (rule, over) in SWEEPS.items():
        out = ROOT / "results/sweeps" / task
        if not (out / "sweep.png").exists():
            policies = ["heuristic", rule, "pretrained-open"]
            print(sweep(policies, over, drops=50, task=task, jobs=None, out=out, progress=True))
        shutil.copy(out / "sweep.png", ROOT / f"docs/figures/sweep-{task}.png")
