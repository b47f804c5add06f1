"""Play our own rows of the benchmark, store their scores, and put them into the docs."""

import re
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure

from agents.runs.shipped import NAMES, OPEN, OPEN_2, PRETRAINED
from mmwave_gym import TASKS
from mmwave_gym.files import write_text
from mmwave_lab import Result
from mmwave_lab.experiments import published
from mmwave_lab.experiments.benchmark import rows_of, unlearnt
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.playing.world import DEFAULT_DROPS, World
from mmwave_lab.results.plots import save_figure
from mmwave_lab.results.statistics import estimate
from mmwave_lab.results.tables import markdown_table, shown_name

ROOT, SEEDS = Path(__file__).parents[1], range(DEFAULT_DROPS)
ABOUT = {
    "paper": "Fairness in an ideal cell",
    "no-precoder": "Beams interfere",
    "crowded": "Too many beam sets",
    "walking": "Late, noisy reports",
    "sounding": "Only used beams report",
    "xr": "Video deadlines",
    "dense": "Seven base stations",
    "headset": "Deadlines, late reports, blockage",
}


@dataclass(frozen=True)
class Options:
    """Play our own rows of the benchmark, store their scores, and put them into the docs."""

    play: tuple[str, ...] = ("*",)
    """Play only the rows that match these patterns, such as 'xr/*'. The others stay as stored."""
    jobs: int | None = None
    """Worker processes. By default, one for each core."""


def stored_result(task):
    """Return all of a task's stored rows."""
    rows = {name: published.load_row(task, name, len(SEEDS), timed=True) for name in rows_of(task)}
    return Result.beside(rows["heuristic"], TASKS[task], SEEDS, rows)


def best(result, names):
    """Return the name with the highest score."""
    return max(names, key=lambda name: result.policies[name].score)


def rules(result, tracks=("beams", "open")):
    """Return the achievable rows that do not learn."""
    found = result.policies.items()
    return [n for n, x in found if x.achievable and x.track in tracks and n not in NAMES]


def open_agent(result):
    """Return the task's newest agent of the open track."""
    return OPEN_2 if OPEN_2 in result.policies else OPEN


def over(result, above, below):
    """Return a paired ratio with its interval."""
    found = estimate(*(result.policies[name].score_per_drop for name in (above, below)))
    return f"{found:.4f}" if abs(found.value - 1) < 0.005 else f"{found:.3f}"


def headline(results):
    """The README's table: in each track, the best rule and the best agent."""
    rows = []
    for task, result in results.items():
        ratios = {name: each.value for name, each in result.ratios.items()}
        narrow, agent = [name for name in PRETRAINED if name in ratios], open_agent(result)
        beams, whole = best(result, rules(result, ["beams"])), best(result, rules(result))
        on_beams = f"{ratios[best(result, narrow)]:.3f}" if narrow else "none"
        gain = ratios[agent] / ratios[best(result, unlearnt(task, agent))] - 1
        figures = f"{ratios[beams]:.3f}", on_beams, f"{ratios[whole]:.3f}", f"{ratios[agent]:.3f}"
        rows.append([f"[`{task}`](docs/tasks/{task}.md)", ABOUT[task], *figures, f"{gain:+.0%}"])
    tracks = ["Beams: best rule", "Beams: agent", "Open: best rule", "Open: agent"]
    return markdown_table(["Task", "What is hard", *tracks, "Learning adds"], rows)


def to_beat(results):
    """The best rule of each track, and the best on the open agent's own layers."""
    rows = []
    for task, result in results.items():
        among = rules(result, ["beams"]), rules(result), unlearnt(task, open_agent(result))
        rows.append([f"`{name}`" for name in (task, *(best(result, x) for x in among))])
    return markdown_table(["Task", "Beams track", "Open track", "On our agent's layers"], rows)


def learning(results):
    """The newest open agent over its method with no learning, and over the best rule."""
    rows = []
    for task, result in results.items():
        agent = open_agent(result)
        plain, rule = best(result, unlearnt(task, agent)), best(result, rules(result))
        ms = [result.policies[name].ms_per_block for name in (agent, rule)]
        pairs = (f"{over(result, agent, name)} `{name}`" for name in (plain, rule))
        rows.append([f"`{task}`", *pairs, f"{ms[0] / ms[1]:.2f}"])
    headers = [
        "Task",
        "Over its method with no learning",
        "Over the best rule",
        "Time over that rule's",
    ]
    return markdown_table(headers, rows)


def pairs(results):
    """The agents over those close rivals that no other table pairs them with."""
    rivals = [("dense", OPEN_2, name) for name in ("common-plan", "priced-plan")]
    for task in ("paper", "no-precoder", "walking", "sounding"):
        result = results[task]
        rivals += [(task, best(result, PRETRAINED), best(result, rules(result, ["beams"])))]
    rows = [[f"`{t}`", f"`{a}`", f"`{b}`", over(results[t], a, b)] for t, a, b in rivals]
    return markdown_table(["Task", "Agent", "Over", "Ratio"], rows)


def by_task(results):
    """A table for each task, with the best of each track last."""
    texts = []
    for task, result in results.items():
        is_video, rows = result.config.has_traffic, []
        for name, x in sorted(result.policies.items(), key=lambda x: (x[1].track, x[1].score)):
            shown = shown_name(f"`{name}`", x).replace("*", "\\*")
            rows.append([shown, x.track, f"{result.ratios[name]:.3f}"])
            rows[-1] += [f"{result.services[name].satisfied_ues:.1%}"] * is_video
        headers = ["Policy", "Track", "Over the heuristic", *["Satisfied UEs"] * is_video]
        score = result.services["heuristic"].score
        scores = f"{score:.3f} of packets on time" if is_video else f"a GM of {score:.1f} Mbit/s"
        texts.append(
            f"### {task}\n\nThe heuristic has {scores}.\n\n{markdown_table(headers, rows)}"
        )
    return "\n".join(texts)


def draw_costs(results):
    """Draw each task's scores against the time for a mega block, without the weakest rows."""
    figure = Figure(figsize=(10, 14), layout="constrained")
    for number, (task, result) in enumerate(results.items(), 1):
        axes = figure.add_subplot((len(results) + 1) // 2, 2, number)
        rows = [
            (result.ratios[name].value, each.ms_per_block, name, each.track)
            for name, each in result.policies.items()
            if each.achievable and result.ratios[name].value > 0.97
        ]
        (low, *_), *_, (high, *_) = rows = sorted(rows)
        height = -np.inf
        for ratio, ms, name, track in rows:
            colour = "C3" if name in NAMES else "C0"
            axes.plot(ms, ratio, "o" if track == "beams" else "s", color=colour)
            height = max(ratio, height + 0.07 * (high - low))  # so that no two names overlap
            line = {"arrowstyle": "-", "color": "0.75", "linewidth": 0.7, "relpos": (0, 0.5)}
            axes.annotate(
                name, (ms, ratio), (60, height), color=colour, va="center", arrowprops=line
            )
        axes.set(title=task, xscale="log", xlim=(0.015, 150000), xticks=[0.1, 1, 10])
        axes.set_ylim(low - 0.06 * (high - low), height + 0.06 * (high - low))
    figure.supxlabel(
        "ms for a mega block. Circles: the beams track. Squares: the open track. Red: agents."
    )
    figure.supylabel("Score over the heuristic's")
    return figure


def fill(page, name, text):
    """Replace what stands between a page's marks of that name."""
    marked = rf"(?s)(<!-- make results: {name} -->\n\n).*?(<!-- end -->)"
    old = page.read_text(encoding="utf-8")
    write_text(page, re.sub(marked, lambda m: f"{m[1]}{text}\n{m[2]}", old))


def main(options):
    """Play the rows that are asked for, and draw the pages once every row is stored."""
    places = [(task, name) for task in TASKS for name in rows_of(task)]
    for task, name in places:
        if any(fnmatch(f"{task}/{name}", pattern) for pattern in options.play):
            evaluator = Evaluator(World(TASKS[task]), jobs=options.jobs, own_methods=True)
            (scores,) = evaluator.play([evaluator.players(name)], SEEDS)
            published.save_row(task, name, scores)
            print(f"{task}/{name}: {scores.score:.4f}, {scores.ms_per_block:.3f} ms", flush=True)
    if missing := ["/".join(x) for x in places if published.load_row(*x, len(SEEDS)) is None]:
        raise SystemExit(f"The pages still need {', '.join(missing)}.")
    results = {task: stored_result(task) for task in TASKS}
    fill(ROOT / "README.md", "headline", headline(results))
    fill(ROOT / "docs/baselines.md", "to_beat", to_beat(results))
    for table in learning, pairs, by_task:
        fill(ROOT / "docs/results.md", table.__name__, table(results))
    save_figure(draw_costs(results), ROOT / "docs/figures/costs.png", dpi=100)


if __name__ == "__main__":
    main(tyro.cli(Options))
