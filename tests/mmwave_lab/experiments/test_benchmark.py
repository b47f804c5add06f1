"""`mmwave-gym benchmark`."""

import csv
import itertools
import json
import re
import shutil
import sys
import warnings
from pathlib import Path

import pytest

import agents
import baselines
import mmwave_gym
from mmwave_gym import TASKS
from mmwave_gym.checks import MissingExtraError
from mmwave_lab import Result, evaluate
from mmwave_lab.cli import main
from mmwave_lab.experiments import benchmark, published
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.playing.world import World
from mmwave_lab.results.board import Board, Row
from mmwave_lab.results.board_plot import draw_board

NAME = "=a_b&c|$<i>.py:rule"
RULE = """
import mmwave_gym

def rule(observation):
    return {} * mmwave_gym.split_observation(observation).snr.reshape(10)
"""
LAZY = """
import dataclasses, numpy, baselines, mmwave_gym
made = {}

def policy(observation):
    worth = mmwave_gym.split_observation(observation).relative_coefficient
    size = made.setdefault("size", len(worth))
    return worth * (numpy.arange(len(worth)) < size)

class Precoded:
    def __init__(self, config):
        self.zf = baselines.make("heuristic", config.replace(precoder="zf"))

    def schedule(self, block):
        sent = mmwave_gym.transmit(block, plan := self.zf.schedule(block), self.zf.config)
        return dataclasses.replace(plan, precoding=sent.precoding)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(benchmark, "rows_of", lambda _: ["heuristic", *agents.PRETRAINED])
    (tmp_path / NAME.partition(":")[0]).write_text(RULE.format(1))
    return lambda *more: main(["benchmark", *more, "--drops", "2", "--jobs", "1", "--out", "out"])


def test_every_task_lists_baselines_that_run_on_it():
    assert list(benchmark.BASELINES) == list(TASKS)
    for task, names in benchmark.BASELINES.items():
        assert all(baselines.make(name, TASKS[task]) for name in names)


@pytest.mark.parametrize("task", TASKS)
def test_every_stored_row_is_what_its_policy_plays_today(task):
    names, match = benchmark.rows_of(task), Evaluator(World(TASKS[task]), own_methods=True)
    assert sorted(path.stem for path in (published.HOME / task).iterdir()) == sorted(names)
    for name in names:
        (played,), saved = (
            match.play([match.players(name)], [0, 1]),
            published.load_row(task, name, 2),
        )
        assert published.agree(played, saved), f"{name} is stale. Run make results."
        assert (played.method, played.track) == (saved.method, saved.track)
        assert published.load_row(task, name, 200) is not None


def test_stored_rows_are_marked_and_give_way_if_the_heuristic_differs(run, tmp_path, monkeypatch):
    assert run("--tasks", "xr") == 0
    first = table()
    assert [row["stored"] for row in first.values()] == ["False", "True", "True"]
    assert [bool(row["ms_per_block"]) for row in first.values()] == [True, False, False]
    assert "pretrained-ppo (stored)" in Path("out/benchmark.md").read_text("utf-8")

    shutil.copytree(published.HOME, tmp_path / "scores")
    monkeypatch.setattr(published, "HOME", tmp_path / "scores")
    for name in ("heuristic", "pretrained-ppo"):
        published.save_row("xr", name, published.load_row("xr", "random", 2))
    with pytest.warns(UserWarning, match="differ from the stored ones"):
        benchmark.benchmark([], ["xr"], 2)
    assert run("--tasks", "xr", "--overwrite") == 0
    assert {row["stored"] for row in table().values()} == {"False"}
    assert [row["score"] for row in table().values()] == [row["score"] for row in first.values()]


def test_a_policy_is_scored_where_it_fits_and_its_name_stays_text(run, tmp_path, capsys):
    assert run(NAME, "--tasks", "xr,Walking") == 0
    assert f"{NAME} is left out of xr: ValueError: cannot reshape" in capsys.readouterr().out
    text = {
        kind: (tmp_path / f"out/benchmark.{kind}").read_text()
        for kind in ("json", "csv", "md", "tex")
    }
    saved = json.loads(text["json"])["tasks"]
    assert list(saved) == ["walking", "xr"] and list(saved["xr"]["left_out"]) == [NAME]
    assert list(saved["xr"]["policies"]) == ["heuristic", *agents.PRETRAINED]
    expected = evaluate(NAME, drops=2, task="walking").policies[NAME]
    assert saved["walking"]["policies"][NAME]["score_per_drop"] == expected.score_per_drop.tolist()
    row = list(csv.DictReader(text["csv"].splitlines()))[3]
    assert (row["policy"], float(row["score"]), row["drops"]) == (f"'{NAME}", expected.score, "2")
    assert r"=a\_b\&c\|\$\<i\>.py:rule" in text["md"]
    assert r"=a\_b\&c\textbar{}\$\textless{}i\textgreater{}.py:rule" in text["tex"]
    assert all(mmwave_gym.__version__ in each and "walking" in each for each in text.values())
    assert run(NAME) == 2 and re.search("--overwrite.*--out ", capsys.readouterr().err)


def table(path="out"):
    with Path(path, "benchmark.csv").open(encoding="utf-8") as file:
        return {(row["task"], row["policy"]): row for row in csv.DictReader(file)}


@pytest.mark.parametrize("edited", [False, True])
def test_a_finished_row_is_kept_just_if_its_policy_is_unchanged(
    run, tmp_path, monkeypatch, capsys, edited
):
    (weight := tmp_path / "far/away/weight.txt").parent.mkdir(parents=True)
    weight.write_text("1")
    Path("mine.py").write_text(RULE.format(f"float(open({str(weight)!r}).read())"))
    play = benchmark.Evaluator.players

    def stopping(match, policy):
        if policy == "pretrained-dqn":
            raise KeyboardInterrupt
        return play(match, policy)

    with monkeypatch.context() as patch:
        patch.setattr(benchmark.Evaluator, "players", stopping)
        assert run("mine.py:rule", "--tasks", "paper", "--play-all") == 130
    weight.write_text("-1" if edited else "1")
    Path("unrelated.txt").touch()
    assert run("mine.py:rule", "--tasks", "paper", "--play-all") == 0
    (kept,) = re.findall("Kept from an earlier run, on paper: (.*)", capsys.readouterr().out)
    assert kept.split("; ") == ["heuristic", "pretrained-ppo", *["mine.py:rule"] * (not edited)]
    expected = evaluate("mine.py:rule", drops=2).policies["mine.py:rule"].score
    assert float(table()["paper", "mine.py:rule"]["score"]) == expected


def test_a_run_plays_its_own_method_and_its_row_says_so(run, capsys):
    methods = {
        "plain": {},
        "layers": {"power": "mcs", "priority": "whole-drop"},
        "queued": {"priority": "max-weight"},
    }
    for name, fields in methods.items():
        shutil.copytree(
            agents.runs.shipped_folder("pretrained-ppo", "xr" if name == "queued" else "paper"),
            name,
        )
        record = json.loads(Path(name, "config.json").read_text())
        record["config"] |= fields
        Path(name, "config.json").write_text(json.dumps(record))
    Path("mine.py").write_text(
        "import gymnasium, mmwave_lab\nx = mmwave_lab.Entry('layers', wrap=gymnasium.Wrapper)"
    )
    assert run(*methods, "mine.py:x", "--task", "xr", "--task", "paper") == 0
    rows = table()
    assert rows["paper", "mine.py:x"]["score"] == rows["paper", "layers"]["score"]
    shown = {key: (row["track"], row["method"]) for key, row in rows.items() if key[1] in methods}
    assert shown == {
        ("paper", "plain"): ("beams", ""),
        ("xr", "plain"): ("beams", ""),
        ("paper", "layers"): ("open", "power=mcs, priority=whole-drop"),
        ("xr", "layers"): ("open", "power=mcs, priority=whole-drop"),
        ("paper", "queued"): ("", ""),
        ("xr", "queued"): ("open", "priority=max-weight"),
    }
    assert "method cannot go with this cell: priority='max" in rows["paper", "queued"]["left_out"]
    assert "power=mcs, priority=whole-drop" in capsys.readouterr().out
    own, task = evaluate("layers", drops=2).policies["layers"], evaluate("plain", drops=2)
    assert float(rows["paper", "layers"]["score"]) == own.score
    ratio = own.score / task.heuristic_score.mean()
    assert float(rows["paper", "layers"]["ratio"]) == pytest.approx(ratio)


def test_baselines_have_the_tracks_that_they_should():
    expected = {
        "heuristic": ("beams", {}),
        "round-robin": ("open", {}),
        "m-lwdf": ("open", {"priority": "m-lwdf"}),
        "greedy": ("open", {"user_selection": "greedy", "power": "mcs"}),
    }
    result = evaluate(list(expected), {"n_blocks": 9}, drops=1, task="xr")
    assert {name: (x.track, x.method) for name, x in result.policies.items()} == expected


def test_a_row_does_not_depend_on_the_tasks_before_it_and_shows_a_precoder(run):
    Path("lazy_rule.py").write_text(LAZY)
    names = ["lazy_rule:policy", "lazy_rule:Precoded"]
    assert run(*names, "--tasks", "no-precoder", "crowded") == 0
    assert sys.modules.pop("lazy_rule").made == {}
    rows = table()
    assert float(rows["crowded", names[0]]["ratio"]) == 1
    row = rows["no-precoder", names[1]]
    assert (row["track"], row["method"]) == ("open", "own precoder")
    assert "own precoder" in Path("out/benchmark.md").read_text("utf-8")


def test_a_policy_that_runs_nowhere_shows_each_of_its_errors_whole(run, capsys):
    Path("mine.py").write_text(
        "def typo(seen):\n    seen.reshape(180)\n    raise KeyError('a\\n' + 'b' * 999)"
    )
    assert run("mine.py:typo", "--tasks", "paper", "xr") == 2
    error = capsys.readouterr().err
    assert f"On paper: KeyError: 'a\\n{'b' * 999}' (at mine.py, line 3)" in error
    assert re.search(r"On xr: ValueError: cannot reshape .* \(at mine.py, line 2\)", error)


def test_without_the_extra_the_shipped_agents_are_left_out(run, monkeypatch):
    def refuse(*_, **__):
        raise MissingExtraError("Any words will do.")

    monkeypatch.setattr(agents, "load", refuse, raising=False)
    assert run("--tasks", "paper", "--play-all") == 0
    assert table()["paper", "pretrained-ppo"]["left_out"].startswith("Any words will do.")


@pytest.mark.filterwarnings("ignore:m is shown as 2 seeds")
def test_the_files_hold_many_rows_with_any_names():
    found = evaluate({"m": ["random", "random"]}, {"n_blocks": 2}, drops=2).policies["m"]
    names = [
        "γ = 0.9",
        "模型 é--x",
        "runs/" + "W" * 70,
        *(f"runs/a{n},runs/b{n}" for n in range(60)),
    ]
    rows = [
        Row("paper", x, Result.beside(found, TASKS["paper"], [0, 1], {x: found})) for x in names
    ]
    for row in rows:  # One bootstrap serves all.
        vars(row.result)["summaries"] = {row.policy: rows[0].result.summaries[names[0]]}
    latex = (board := Board(rows, 2, tuple(names))).as_latex()
    assert latex.isascii() and r"$\gamma$ = 0.9 (2 seeds)" in latex
    assert r"{[}U+6A21{]}{[}U+578B{]} \'{e}-{}-x" in latex
    tables = re.findall(r"(?s)\\midrule(.*?)\\bottomrule", latex)
    assert len(tables) > 2 and max(each.count(r"\\") for each in tables) <= 36
    above_the_notes = latex.partition("scored 0")[0]
    assert above_the_notes.count("W") == 70 and "W" * 27 not in above_the_notes
    with warnings.catch_warnings(action="error"):
        (figure := draw_board(board)).draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
    assert len({label.get_text() for label in labels}) == len(names)


@pytest.mark.parametrize("arguments", [["heuristc"], ["--tasks", "walk1ng"], ["missing.py:f"]])
def test_bad_input_is_refused_before_any_baseline_is_played(run, tmp_path, capsys, arguments):
    assert run(*arguments) == 2
    assert capsys.readouterr().err.splitlines()[-1].startswith("error: ")
    assert not list(tmp_path.glob("out/**/*.*"))
