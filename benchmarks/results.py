"""Run `mmwave-gym benchmark`, and put its output into docs/results.md and the README."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents import PRETRAINED
from mmwave_gym.files import write_text
from mmwave_lab.cli import main
from mmwave_lab.results.plots import save_figure
from mmwave_lab.results.tables import markdown_table

ROOT = Path(__file__).parents[1]
OUT = ROOT / "results/ours"


def headline(tasks):
    """Return a row for each task: the agents, beside the best rule and the best scheduler."""
    headers = ["Task", "Heuristic's score", "Best beam rule", "PPO", "DQN", "Best scheduler"]
    rows = []
    for task, found in tasks.items():
        ratios = {name: each["ratio_to_heuristic"] for name, each in found["policies"].items()}
        rules = {
            name: each["track"]
            for name, each in found["policies"].items()
            if each["achievable"] and name not in PRETRAINED
        }
        rule = max((name for name in rules if rules[name] == "beams"), key=ratios.get)
        scheduler = max(rules, key=ratios.get)
        score = found["policies"]["heuristic"]["score"]
        rows.append(
            [
                f"[`{task}`](docs/tasks/{task}.md)",
                f"{score:.1%} on time"
                if found["config"]["traffic"] != "full-buffer"
                else f"{score:.1f} Mbit/s",
                f"{ratios[rule]:.3f} `{rule}`",
                f"{ratios['pretrained-ppo']:.3f}",
                f"{ratios['pretrained-dqn']:.3f}",
                f"{ratios[scheduler]:.3f} `{scheduler}`",
            ]
        )
    return markdown_table(headers, rows)


def satisfied(task):
    """Return the shares of satisfied UEs on a task with traffic, beside its scores."""
    rows = [
        [name, f"{each['score']:.1%}", f"{each['satisfied_ues']:.1%}"]
        for name, each in task["policies"].items()
        if each["ratio_to_heuristic"] >= 1
    ]
    table = markdown_table(["Policy on xr", "Packets on time", "Satisfied UEs"], rows)
    return f"A UE is satisfied if over 99% of its packets are on time.\n\n{table}"


def draw_costs(tasks):
    """Draw each task's scores against the time for a mega block, without the weakest rows."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    for axes, (task, found) in zip(figure.subplots(2, 3).flat, tasks.items(), strict=False):
        rows = [
            (each["ratio_to_heuristic"], each["ms_per_block"], name, each["track"])
            for name, each in found["policies"].items()
            if each["achievable"] and each["ratio_to_heuristic"] > 0.97
        ]
        (low, *_), *_, (high, *_) = rows = sorted(rows)
        height = -np.inf
        for ratio, ms, name, track in rows:
            colour = "C3" if name in PRETRAINED else "C0"
            axes.plot(ms, ratio, "o" if track == "beams" else "s", color=colour)
            height = max(ratio, height + 0.055 * (high - low))  # so that no two names overlap
            line = {"arrowstyle": "-", "color": "0.75", "linewidth": 0.7}
            axes.annotate(
                name,
                (ms, ratio),
                (25, height),
                color=colour,
                va="center",
                arrowprops=line | {"relpos": (0, 0.5)},
            )
        axes.set(title=task, xscale="log", xlim=(0.015, 900), xticks=[0.1, 1, 10])
        axes.set_ylim(low - 0.06 * (high - low), height + 0.06 * (high - low))
    figure.supxlabel(
        "ms for a mega block. Circles: the beams track. Squares: the open track. Red: agents."
    )
    figure.supylabel("Score over the heuristic's")
    return figure


def fill(page, text):
    """Replace what stands between a page's two marks."""
    marked = r"(?s)(<!-- made by `make results` -->\n\n).*?(\n<!-- end -->)"
    write_text(page, re.sub(marked, lambda m: m[1] + text + m[2], page.read_text(encoding="utf-8")))


if __name__ == "__main__":
    if status := main(["benchmark", "--out", str(OUT), "--overwrite", *sys.argv[1:]]):
        sys.exit(status)
    tasks = json.loads((OUT / "benchmark.json").read_text())["tasks"]
    table = (OUT / "benchmark.md").read_text(encoding="utf-8")
    fill(ROOT / "docs/results.md", f"{table}\n{satisfied(tasks['xr'])}")
    fill(ROOT / "README.md", headline(tasks))
    save_figure(draw_costs(tasks), ROOT / "docs/figures/costs.png", dpi=100)
    shutil.copy(OUT / "benchmark.png", ROOT / "docs/figures/results.png")
