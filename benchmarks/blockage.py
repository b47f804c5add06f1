"""What a second beam pair is worth against the number of blockers: the table of docs/world.md."""

from pathlib import Path

from results import fill

from mmwave_lab import sweep
from mmwave_lab.results.statistics import estimate
from mmwave_lab.results.tables import markdown_table

BLOCKERS, POLICIES = (0, 3, 10, 20), ("heuristic", "frame-aware")

if __name__ == "__main__":
    found = sweep(POLICIES, {"blockers": BLOCKERS, "beam_pairs": [1, 2]}, task="xr", jobs=None)
    rows = []
    for name in POLICIES:
        scores = {at: each.policies[name].score_per_drop for at, each in found.results.items()}
        for count in BLOCKERS:
            one, two = scores[count, 1], scores[count, 2]
            rows.append([f"`{name}`", str(count), f"{one.mean():.3f}", f"{estimate(two, one):.3f}"])
    headers = ["Policy", "Blockers", "Share on time, one pair", "Two pairs over one"]
    fill(Path(__file__).parents[1] / "docs/world.md", "pairs", markdown_table(headers, rows))
