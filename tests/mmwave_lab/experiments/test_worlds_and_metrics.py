"""A user's own world and own measures, through every command."""

import csv
import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from mmwave_gym import Allocation, split_observation
from mmwave_lab import Entry, Result, Sweep, benchmark, evaluate, replay, sweep
from mmwave_lab.cli import main
from mmwave_lab.results import columns

from helpers import DATA

pytestmark = pytest.mark.usefixtures("files")
SHORT = {"n_blocks": 12, "n_ues": 4, "n_rf_chains": 2}
FLAGS = "--task xr --n-blocks 12 --n-ues 4 --arrivals trace.csv --attenuation mine.py:bus"
MINE = """
import numpy as np
def bus(rng, config):
    loss = np.zeros((config.n_blocks, config.n_ues))
    loss[4:8, 0] = 20
    return loss
def watts(view):
    return 38 + 12 * view.chosen.sum(axis=1) + 66 * view.radiated
"""


@pytest.fixture
def files(in_a_new_folder):
    Path("mine.py").write_text(MINE)
    Path("trace.csv").write_text("".join(f"{40000 + n % 7 * 3000},0.0167\n" for n in range(600)))


def run(line):
    return main(line.split())


def rule(observation):
    return split_observation(observation).relative_coefficient


class HalfPower:
    def __init__(self, config):
        self.heuristic = baselines.make("heuristic", config)

    def schedule(self, block):
        plan = self.heuristic.schedule(block)
        return Allocation(plan.beams, plan.links, plan.power / 2)


@pytest.mark.parametrize("task", ["headset", "dense"])
def test_every_kind_of_policy_plays_the_world_and_is_measured(task):
    world = {"attenuation": "mine.py:bus", "arrivals": "trace.csv" if task == "headset" else None}
    cell = SHORT | ({"n_sites": 2} if task == "dense" else {})
    metrics = {"rate": lambda view: view.throughput, "power": lambda view: view.radiated}
    policies = [
        "heuristic",
        rule,
        HalfPower,
        "pretrained-ppo",
        "isolated" if task == "dense" else "exact-knowledge",
    ]
    with warnings.catch_warnings(action="ignore"):
        plain = evaluate(policies, cell, 2, task=task, **world).policies
        found = evaluate(policies, cell, 2, task=task, **world, metrics=metrics).policies
    for name, scores in found.items():
        assert np.array_equal(scores.throughput, plain[name].throughput)
        np.testing.assert_allclose(scores.metrics["rate"], scores.throughput[0].mean(axis=1))
    assert np.array_equal(found["heuristic"].metrics["power"], found["rule"].metrics["power"])
    assert 0 < found["HalfPower"].metrics["power"].max() <= 0.5 + 1e-12
    env = gym.make("mmwave_gym:MmWave-v0", task=task, **cell, **world)
    observation, _ = env.reset(seed=1)
    for _ in range(12):
        observation, *_, info = env.step(rule(observation))
    assert info["score"] == pytest.approx(found["heuristic"].score_per_drop[1], rel=1e-12)


def test_the_bound_and_imported_channels_have_the_losses_too():
    def fog(rng, config):
        return np.full((config.n_blocks, config.n_ues), 10)

    metrics, fainter = {"watts": "mine.py:watts"}, {"tx_power_dbm": 17, "require_coverage": False}
    foggy = evaluate(
        "bound", SHORT | {"require_coverage": False}, 2, attenuation=fog, metrics=metrics
    )
    expected = evaluate("bound", SHORT | fainter, 2).policies["bound"].gm
    np.testing.assert_allclose(foggy.policies["bound"].gm, expected, rtol=1e-3)
    assert np.isnan(foggy.policies["bound"].metrics["watts"]).all()
    clear, dim = (
        evaluate("heuristic", channels=DATA / "channels-v1.npz", attenuation=x) for x in (None, fog)
    )
    assert dim.policies["heuristic"].throughput.sum() < clear.policies["heuristic"].throughput.sum()


def test_every_command_takes_both(capsys):
    measure = "--metric watts=mine.py:watts --drops 3"
    files = "--json r.json --csv r.csv --plot r.png"
    assert (
        run(f"evaluate heuristic frame-aware {FLAGS} {measure} --blockers 3 --jobs 2 {files}") == 0
    )
    table, result = capsys.readouterr().out, Result.load("r.json")
    assert f"{result.policies['heuristic'].metric_means['watts']:.4g}" in table
    assert "with the arrivals trace.csv, with the attenuation mine.py:bus" in table
    assert table.startswith(repr(result)) and result.to_frame().watts.between(50, 152).all()
    assert evaluate("heuristic", task="xr", arrivals="trace.csv", drops=1).task is None

    assert run(f"sweep heuristic {FLAGS} --over blockers=0,3 {measure} --jobs 1 --out s") == 0
    curves = Sweep.load("s")
    assert (
        curves.figure("watts", "heuristic", (3,))
        == result.policies["heuristic"].metric_means["watts"]
    )
    assert curves.draw().axes[-1].get_ylabel() == "watts"

    assert run(f"replay heuristic {FLAGS} --metric watts=mine.py:watts --trace t.csv") == 0
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [float(x["loss_db"]) for x in rows if x["ue"] == "0"] == [0] * 4 + [20] * 4 + [0] * 4
    expected = curves.results[0,].policies["heuristic"].metrics["watts"][0]
    assert np.mean([float(x["watts"]) for x in rows]) == pytest.approx(expected)

    assert (
        run(
            "benchmark sticky --tasks paper --metric watts=mine.py:watts --drops 2 --jobs 1 --out b"
        )
        == 0
    )
    rows = {
        x["policy"]: x for x in csv.DictReader(Path("b/benchmark.csv").read_text().splitlines())
    }
    assert float(rows["heuristic"]["watts"]) == pytest.approx(152, abs=1)
    assert rows["sticky"]["watts_low"] and not rows["greedy"]["watts"]
    assert "llrrr" in Path("b/benchmark.tex").read_text()


def test_a_run_remembers_its_world(capsys):
    brief = "--n-envs 2 --rollout-steps 4 --batch-size 8 --validation-drops 2"
    assert run(f"train ppo {FLAGS} --blockers 3 {brief} --steps 8 --out run") == 0
    assert "evaluate heuristic run --trust-code" in capsys.readouterr().out
    assert run("evaluate run --drops 2") == 2 and "for its attenuation" in capsys.readouterr().err
    assert run("train ppo --resume --out run --steps 16 --trust-code") == 0
    Path("trace.csv").rename("run/trace.csv")
    remembered = evaluate("run", drops=2, split="validation", trust_code=True)
    assert list(remembered.world) == ["arrivals", "attenuation"] and remembered.config.blockers == 3
    progress = json.loads(Path("run/progress.json").read_text())
    assert remembered.policies["run"].score == pytest.approx(progress["best"]["score"])
    assert not evaluate("run", SHORT, 1, task="xr").world and agents.load("run")
    Path("run/trace.csv").write_text("1000,0.01\n" * 900)
    with pytest.warns(UserWarning, match="packets of trace.csv are not the same"):
        evaluate("run", drops=1, trust_code=True)
    assert run(f"train ppo --config run/config.json {brief} --steps 8 --out plain") == 0
    with pytest.raises(ValueError, match="different arrivals: only one has trace"):
        evaluate(["run", "plain"], trust_code=True)
    assert "and not its arrivals and attenuation" in capsys.readouterr().err


def test_kept_work_knows_its_world():
    def dying(observation):
        raise KeyboardInterrupt

    def curve(*policies, **more):
        return sweep(
            ["heuristic", *policies],
            {"n_ues": [4]},
            {"n_blocks": 12},
            2,
            task="xr",
            arrivals="trace.csv",
            **more,
        )

    with pytest.raises(KeyboardInterrupt):
        curve(dying, out="out")
    assert curve(out="out").kept
    Path("trace.csv").write_text("900000,0.0167\n" * 600)
    assert not (again := curve(out="out", overwrite=True)).kept
    assert again.to_dict() == curve().to_dict()


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"Score": rule}, "name of a column"),
        ({"sum rate mbps": rule}, "name of a column"),
        ([rule], "must be a dict"),
        ({"x": lambda view: view.channel}, "not complex"),
        ({"x": lambda view: view.reward[:, None] * [1, 2]}, r"^The metric .* \[cells, UEs\]"),
        ({"x": lambda view: view.reward * np.nan}, "NaN"),
        ({"x": lambda view: view.backlog_mbit}, "finite"),
    ],
)
def test_a_bad_metric_is_refused(metrics, message):
    with pytest.raises(ValueError, match=message):
        evaluate(Entry(rule), SHORT, 1, metrics=metrics)


def test_no_column_is_missing_from_those_that_are_taken():
    world = {"task": "xr", "arrivals": "trace.csv", "attenuation": "mine.py:bus"}
    tables = [
        sweep("heuristic", {"min_rate_mbps": [0.1]}, SHORT, 1, **world).records(),
        replay("heuristic", SHORT, **world).records,
        benchmark((), "paper", 1).records(),
    ]
    for rows, more in zip(tables, (columns.SWEEP, columns.REPLAY, columns.BENCHMARK), strict=True):
        assert set(rows[0]) <= {*columns.EVALUATION, *more}
    with pytest.raises(ValueError, match="name of a column"):
        sweep("heuristic", {"power": ["mcs"]}, metrics={"power": rule})
