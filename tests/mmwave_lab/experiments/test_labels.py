"""A figure says what it is, and a curve is what its label says."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import agents
from mmwave_gym import split_observation
from mmwave_lab import Entry, Result, Sweep, benchmark, evaluate, sweep
from mmwave_lab.cli.flags import read_config_file

from helpers import DATA

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
SHORT = {"n_blocks": 8}


def stubborn(observation):
    """Always the first beams, so that some UEs get nothing."""
    return 0 * split_observation(observation).in_use


def run_with(task, **fields):
    shutil.copytree(agents.runs.shipped_folder("pretrained-ppo", task), "run")
    record = json.loads(Path("run/config.json").read_text())
    record["config"] |= fields
    Path("run/config.json").write_text(json.dumps(record))


def test_a_runs_own_method_gets_the_benchmarks_ratio_too():
    run_with("walking", prediction_order=4)
    result = evaluate("run", drops=3)
    expected = benchmark("run", "walking", 3).result("walking", "run").ratios["run"]
    assert result.task_ratios["run"] == pytest.approx(expected) != result.ratios["run"]
    assert "prediction_order=4, as a run" in repr(result) and f"{expected:.3f}" in repr(result)
    result.save_json("result.json")
    assert repr(Result.load("result.json")) == repr(result)
    assert "prediction_order=4, as a run" in repr(sweep("run", {"n_ues": [4]}, SHORT, 1))
    assert evaluate("pretrained-ppo", SHORT, 1, task="walking").task_heuristic is None


def test_the_advice_for_a_loaded_agent_can_be_followed():
    run_with("paper", power="mcs")
    agent = agents.load("run")
    with pytest.warns(UserWarning, match=r"Entry\(agent, power='mcs'\)"):
        evaluate([agent], SHORT, 1, task="paper")
    (scores,) = evaluate(Entry(agent, power="mcs"), SHORT, 1, task="paper").policies.values()
    assert scores.method == {"power": "mcs"}


def test_every_table_flags_drops_that_scored_nothing():
    board = benchmark([stubborn], "paper", 2)
    texts = [evaluate(stubborn, SHORT, 2), sweep(stubborn, {"n_ues": [10]}, SHORT, 2), board]
    for text in [*map(repr, texts), board.as_markdown(), board.as_latex()]:
        assert "stubborn scored 0 on 2 of 2 drops" in text
    assert board.to_frame().set_index("policy").zero_drops["stubborn"] == 2
    assert "scored 0" not in repr(evaluate("heuristic", drops=2))
    assert "the heuristic scored 0" in repr(evaluate("random", {"n_blocks": 1}, 1))


def test_a_time_that_drops_share_is_marked():
    table = repr(evaluate(["pretrained-ppo", stubborn], SHORT, 3)).splitlines()
    ends = {line.split()[0]: line.split()[-1] for line in table[6:8]}
    assert ends["pretrained-ppo"] == "/3" and float(ends["stubborn"]) > 0
    assert any(line.startswith("/N") for line in table)


def test_ues_with_nothing_due_draw_a_warning():
    with pytest.warns(UserWarning, match=r"Nothing falls due for \d\d% of the UEs"):
        evaluate("heuristic", {"n_blocks": 4}, 3, task="xr")


def test_the_capacity_counts_the_ues_of_all_sites():
    cell = {"n_sites": 3, "n_blocks": 20, "load_mbps": 60}
    found = sweep("heuristic", {"n_ues": [2, 4]}, cell, 2, task="xr")
    assert 1 / 3 < found.figure("satisfied", "heuristic", (2,)).value < 0.9
    assert found.capacity["heuristic"].value == 0 and "at each site" in repr(found)


@pytest.mark.parametrize(
    ("policy", "over", "task", "note"),
    [
        ("heuristic+open", {"margin_db": [0, 3]}, "walking", "its own margin_db=0"),
        ("exact-knowledge", {"report_delay": [1, 2]}, "walking", "same at every value"),
        ("pretrained-ppo", {"precoder": ["zf", "none"]}, "paper", "several tasks"),
    ],
)
def test_a_curve_that_is_not_what_it_seems_says_so(policy, over, task, note):
    with pytest.warns(UserWarning, match=note):
        sweep(policy, over, SHORT, 1, task=task, out="out")
    assert note in repr(Sweep.load("out"))


def test_a_swept_field_keeps_its_column():
    frame = sweep("heuristic", {"min_rate_mbps": [0.001, 0.5]}, drops=1).to_frame()
    assert frame.min_rate_mbps.tolist() == [0.001, 0.5] and frame.measured_min_rate_mbps.min() > 1


def test_a_sweep_checks_every_value_before_it_plays_any():
    def never(observation):
        Path("played").touch()

    with pytest.raises(ValueError, match="At tx_power_dbm=-150: The cell covers almost nobody"):
        sweep(never, {"tx_power_dbm": [27, -150]}, SHORT, 1)
    assert not Path("played").exists()


def test_a_saved_sweep_is_read_back_whole():
    policies = {"=pair": ["random", "heuristic"], "small": lambda seen: seen[:4]}
    over = {"n_ues": [4, 6], "precoder": ["zf", "none"]}
    with pytest.warns(UserWarning, match="members differ"):
        found = sweep(policies, over, {"n_blocks": 20}, 3, task="xr", reference="small")
    found.save("out")
    again, older = Sweep.load("out/sweep.json"), Sweep.load(DATA / "sweep-v4")
    assert repr(again) == repr(found) and again.to_frame().equals(found.to_frame())
    assert older.capacity == found.capacity and older.gaps.keys() == found.gaps.keys() != set()
    assert older.to_frame().equals(found.to_frame())
    for point, result in found.results.items():
        for label, scores in result.policies.items():
            assert np.array_equal(
                older.results[point].policies[label].score_per_drop, scores.score_per_drop
            )
            assert older.results[point].ratios[label] == result.ratios[label]
            assert older.figure("satisfied", label, point) == found.figure(
                "satisfied", label, point
            )
    older.save("copy")
    assert repr(Sweep.load("copy")) == repr(older)
    with pytest.raises(ValueError, match="cannot be read as a sweep"):
        Sweep.load(DATA / "result-v3.json")


@pytest.mark.parametrize("kind", ["pdf", "eps"])
def test_no_figure_has_fonts_of_type_3(kind):
    evaluate("heuristic", SHORT, 2).save_plot(f"result.{kind}")
    sweep("heuristic", {"n_ues": [3]}, SHORT, 2).draw().savefig(f"restyled.{kind}")
    for data in (x.read_bytes() for x in Path().glob(f"*.{kind}")):
        assert b"FontType 3" not in data and b"/Type3" not in data
        assert b"FontType 42" in data or b"/FontFile2" in data


def test_no_option_of_a_config_file_is_dropped():
    def read(name, text):
        Path(name).write_text(text)
        return read_config_file(Path(name))

    assert read("a.toml", "n_ues = 3\n[config]\nn_blocks = 5") == {"n_ues": 3, "n_blocks": 5}
    with pytest.warns(UserWarning, match="'task', which is no option"):
        read("a.toml", "task = 'xr'\n[config]\nn_blocks = 5")
    for name, text in [
        ("a.toml", "n_ues = 3\n[config]\nn_ues = 5"),
        ("a.toml", "n_ues = 3\nn-ues = 5"),
        ("a.json", '{"n_ues": 3, "n_ues": 5}'),
    ]:
        with pytest.raises(ValueError, match="n_ues twice: 3 and 5"):
            read(name, text)
    with pytest.raises(ValueError, match="labels must differ"):
        evaluate({1: "random", "1": "heuristic"})
