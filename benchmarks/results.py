"""Run `mmwave-gym benchmark`, and put its output into docs/results.md and the README."""

import json
import re
import shutil
import sys
from pathlib import Path

from mmwave_gym.files import write_text
from mmwave_lab.cli import main
from mmwave_lab.results.tables import markdown_table

ROOT = Path(__file__).parents[1]
OUT = ROOT / "results/ours"
BEAM_RULES = ("heuristic", "best-beams", "sticky", "proportional-fair", "m-lwdf", "max-weight")
SCHEDULERS = ("greedy", "predictive")


def headline(tasks):
    """Return a row for each task: the agents, beside the best rule and the best scheduler."""
    headers = ["Task", "Heuristic's score", "Best beam rule", "PPO", "DQN", "Best scheduler"]
    rows = []
    for task, found in tasks.items():
        ratios = {name: each["ratio_to_heuristic"] for name, each in found["policies"].items()}
        rule, scheduler = (
            max((name for name in names if name in ratios), key=ratios.get)
            for names in (BEAM_RULES, SCHEDULERS)
        )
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


def fill(page, text):
    """Replace what stands between a page's two marks."""
    marked = r"(?s)(<!-- made by `make results` -->\n\n).*?(\n<!-- end -->)"
    write_text(page, re.sub(marked, lambda m: m[1] + text + m[2], page.read_text(encoding="utf-8")))


if __name__ == "__main__":
    if status := main(["benchmark", "--out", str(OUT), "--overwrite", *sys.argv[1:]]):
        sys.exit(status)
    fill(ROOT / "docs/results.md", (OUT / "benchmark.md").read_text(encoding="utf-8"))
    fill(ROOT / "README.md", headline(json.loads((OUT / "benchmark.json").read_text())["tasks"]))
    shutil.copy(OUT / "benchmark.png", ROOT / "docs/figures/results.png")
