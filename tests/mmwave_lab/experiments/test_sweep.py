"""`sweep`, and the split and the reference that it shares with `evaluate`."""

import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from mmwave_gym import seeds, split_observation
from mmwave_lab import Result, evaluate, sweep
from mmwave_lab.cli import main
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.results.statistics import capacity, estimate

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
SHORT = {"n_blocks": 6}
QUICK = "--n-blocks 6 --drops 3 --jobs 1"
RULES = """
import os, mmwave_gym

def worth(observation):
    return mmwave_gym.split_observation(observation).snr

def five(observation):
    return worth(observation).reshape(5)

def deadly(observation):
    if os.path.exists("kill") and len(worth(observation)) == 6:
        os.kill(os.getpid(), 9)
    return worth(observation)
"""


@pytest.fixture(autouse=True)
def with_rules(in_a_new_folder):
    Path("mine.py").write_text(RULES)


def run(line):
    return main(shlex.split(line))


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_point_of_a_grid_equals_evaluate():
    over = "--over n-ues=6,4 --over precoder=zf,none"
    assert run(f"sweep greedy mine.py:worth {over} {QUICK} --seed 5 --out out") == 0
    table, names = rows("out/sweep.csv"), ["greedy", "mine.py:worth"]
    assert len(table) == 2 * 4 * 3
    points = json.loads(Path("out/sweep.json").read_text())["points"]
    for n_ues, precoder in [(6, "zf"), (6, "none"), (4, "zf"), (4, "none")]:
        expected = evaluate(names, SHORT | {"n_ues": n_ues, "precoder": precoder}, 3, 5)
        (point,) = [x for x in points if x["values"] == [n_ues, precoder]]
        for name in names:
            key = name, str(n_ues), precoder
            found = [x for x in table if (x["policy"], x["n_ues"], x["precoder"]) == key]
            assert [float(x["score"]) for x in found] == [*expected.policies[name].score_per_drop]
            assert [x["drop"] for x in found] == ["5", "6", "7"]
            assert point["policies"][name]["ratio"] == list(expected.ratios[name])


def test_a_policy_that_does_not_fit_one_value_leaves_a_gap():
    found = sweep(["mine.py:five", "random"], {"n_ues": [4, 5]}, SHORT, 2, reference="mine.py:five")
    assert list(found.gaps) == [("mine.py:five", (4,))]
    assert "mine.py:five has a gap at n_ues=4: ValueError: cannot reshape" in repr(found)
    assert np.isnan(found.figure("ratio", "random", (4,)).value)
    assert found.figure("ratio", "random", (5,)) == found.results[5,].ratios["random"]
    assert found.to_frame().groupby("policy").size().to_dict() == {"mine.py:five": 2, "random": 4}
    curves = [line for line in found.draw().axes[0].lines if line.get_marker() != "_"]
    gap, whole = (line.get_ydata() for line in curves)
    assert np.isnan(gap).tolist() == [True, False] and not np.isnan(whole).any()
    assert found.draw().axes[1].get_xlabel() == "Number of UEs"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--over n_uess=4,5", "Did you mean 'n_ues'"),
        ("--over n_ues=4,0", "n_ues must be"),
        ("--over n_ues=4,many", "'many'"),
        ("--over n_ues=4,4.0", "different values"),
        ("--over n_ues", "FIELD=A,B,C"),
        ("", "one or two"),
        ("--over n_ues=4 --over n_ues=5", "a field of its own"),
        ("--over n_ues=4 --over n_rbls=5 --over window=3", "one or two"),
        ("--over n_ues=4,5 --n-ues 6", "both swept and set"),
        ("--over report_delay=1,0 --sounding in-use", "At report_delay=0"),
        ("--over n_ues=4,5 --split train", "split must be"),
        ("gredy --over n_ues=4,5", "Did you mean 'greedy'"),
    ],
)
def test_bad_input_is_refused_before_anything_is_played(monkeypatch, capsys, arguments, message):
    monkeypatch.delattr(Evaluator, "play")
    assert run(f"sweep random {arguments} --out out") == 2
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_a_killed_sweep_goes_on_and_gives_the_same_files(monkeypatch, capsys):
    line = f"sweep random mine.py:deadly --over n_ues=4,5,6 {QUICK} --out"
    Path("kill").touch()
    program = "import sys, mmwave_lab.cli as cli; cli.main(sys.argv[1:])"
    killed = subprocess.run([sys.executable, "-c", program, *f"{line} again".split()], check=False)
    assert killed.returncode == -9 and len([*Path("again/unfinished").iterdir()]) == 5
    Path("kill").unlink()
    assert run(f"{line} once") == 0
    asked, players = [], Evaluator.play
    monkeypatch.setattr(
        Evaluator, "play", lambda m, g, s: asked.append(g[0][0]) or players(m, g, s)
    )
    assert run(f"{line} again") == 0
    assert "random" not in [getattr(player, "name", None) for player in asked]
    once, again = ({x.name: x.read_bytes() for x in Path(n).iterdir()} for n in ("once", "again"))
    assert once == again and len(once) == 4
    assert run(f"{line} once") == 2 and "--overwrite" in capsys.readouterr().err


def test_the_capacity_is_the_most_ues_at_which_nine_in_ten_are_satisfied():
    cell = {"n_blocks": 20, "load_mbps": 5}
    found = sweep("heuristic", {"n_ues": [2, 4, 40]}, cell, 8, task="xr")
    shares = {n: x.services["heuristic"].satisfied_ues for (n,), x in found.results.items()}
    assert shares[4] >= 0.9 > shares[40]
    assert found.capacity["heuristic"].value == 4 and "XR capacity" in repr(found)
    assert not sweep("heuristic", {"n_ues": [2]}, SHORT, 1).capacity

    def satisfied(n_ues, n_drops):
        return np.broadcast_to(np.arange(100)[:, None] < n_drops, (1, 100, n_ues))

    assert capacity({4: satisfied(4, 100), 8: satisfied(8, 90), 9: satisfied(9, 50)}) == (8, 4, 8)
    assert capacity({4: satisfied(4, 89), 8: satisfied(8, 10)}) == (0, 0, 4)


def test_the_splits_share_no_drop_and_every_output_says_which(capsys):
    test, validation = (evaluate("heuristic", SHORT, 4, split=x) for x in ("test", "validation"))
    assert validation.seeds == list(seeds.VALIDATION[:4]) and validation.drops == test.seeds
    assert not {*test.heuristic_gm} & {*validation.heuristic_gm}
    with pytest.raises(ValueError, match="seed must be"):
        evaluate("heuristic", seed=seeds.VALIDATION.start)
    env = gym.make("mmwave_gym:MmWave-v0", **SHORT)
    observation, _ = env.reset(seed=validation.seeds[2])
    for _ in range(6):
        observation, *_, info = env.step(split_observation(observation).relative_coefficient)
    assert info["gm_mbps"] == validation.heuristic_gm[2]

    assert run(f"evaluate random {QUICK} --split validation --json a.json --csv a.csv") == 0
    assert run(f"sweep random {QUICK} --split validation --over n_ues=10 --out out") == 0
    assert capsys.readouterr().out.count("validation seeds 0 to 2") == 2
    assert Result.load("a.json").split == "validation"
    assert {x["split"] for x in rows("a.csv") + rows("out/sweep.csv")} == {"validation"}
    assert [x["score"] for x in rows("a.csv")] == [x["score"] for x in rows("out/sweep.csv")]


def test_a_reference_gives_paired_ratios_and_the_worst_drops():
    result = evaluate("random", {"n_blocks": 30}, 12, 3, reference="greedy")
    own, greedy = (result.policies[name].score_per_drop for name in ("random", "greedy"))
    paired = stats.bootstrap(
        (own, greedy), lambda a, b: a.mean() / b.mean(), paired=True, method="percentile", rng=1
    )
    expected = own.mean() / greedy.mean(), *paired.confidence_interval
    assert result.ratios["random"] == pytest.approx(expected, abs=0.01)
    assert result.ratios["greedy"] == (1, 1, 1)
    worst = np.argsort(own / greedy)[:3]
    assert result.worst_drops("random") == {3 + n: own[n] / greedy[n] for n in worst}
    assert f"  {3 + worst[0]} ({(own / greedy).min():.3f}), " in repr(result)
    result.save_json("result.json")
    assert Result.load("result.json").ratios == result.ratios
    frame = result.to_frame()
    assert frame[frame.policy == "random"].score.tolist() == own.tolist()
    assert frame.reference_score.tolist() == 2 * greedy.tolist()


def test_the_seeds_of_a_reference_widen_the_interval():
    drops = np.linspace(1, 2, 30)
    _, low, high = estimate(drops, np.outer([0.8, 1.0, 1.2], drops))
    assert (low, high) == pytest.approx((1 / 1.2, 1 / 0.8))
