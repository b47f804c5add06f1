"""`mmwave-gym benchmark`."""

import csv
import json

import pytest

import agents
import baselines
import mmwave_gym
from mmwave_gym import TASKS
from mmwave_lab import evaluate
from mmwave_lab.cli import main
from mmwave_lab.evaluation import benchmark

NAME = "=a_b&c|$<i>.py:rule"
RULE = """
import mmwave_gym

def rule(observation):
    return {} * mmwave_gym.split_observation(observation).snr.reshape(10)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(benchmark, "BASELINES", dict.fromkeys(TASKS, ("heuristic",)))
    (tmp_path / NAME.partition(":")[0]).write_text(RULE.format(1))
    return lambda *more: main(["benchmark", *more, "--drops", "2", "--jobs", "1", "--out", "out"])


def test_every_task_lists_baselines_that_run_on_it():
    assert list(benchmark.BASELINES) == list(TASKS)
    for task, names in benchmark.BASELINES.items():
        assert all(baselines.make(name, TASKS[task]) for name in names)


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
    assert run(NAME) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("edited", [False, True])
def test_it_goes_on_after_an_interruption_unless_the_policy_changed(
    run, tmp_path, monkeypatch, edited
):
    played = []

    def counted(policies, **options):
        if list(policies) == ["pretrained-dqn"] and "stop" not in played:
            played.append("stop")
            raise KeyboardInterrupt
        played.extend(policies)
        return evaluate(policies, **options)

    monkeypatch.setattr(benchmark, "evaluate", counted)
    assert run(NAME, "--tasks", "paper") == 130
    if edited:
        (tmp_path / NAME.partition(":")[0]).write_text(RULE.format(-1))
    assert run(NAME, "--tasks", "paper") == 0
    assert played[played.index("stop") + 1 :] == [*[NAME] * edited, "pretrained-dqn"]


@pytest.mark.parametrize("arguments", [["heuristc"], ["--tasks", "walk1ng"], ["missing.py:f"]])
def test_bad_input_is_refused_before_any_baseline_is_played(run, tmp_path, capsys, arguments):
    assert run(*arguments) == 2
    assert capsys.readouterr().err.splitlines()[-1].startswith("error: ")
    assert not list(tmp_path.glob("out/**/*.*"))
