"""Evaluation from Python and from the command line."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import baselines
from mmwave_gym import Allocation, ChannelSet, Config, split_observation
from mmwave_gym.checks import FORMAT_VERSION
from mmwave_lab import Result, evaluate
from mmwave_lab.cli import main
from mmwave_lab.cli.flags import read_config_file
from mmwave_lab.results.statistics import estimate, jain_index

from helpers import DATA

SHORT = Config(n_blocks=10)
QUICK = ["--drops", "3", "--n-blocks", "5", "--jobs", "1"]


def by_coefficient(observation):
    return split_observation(observation).relative_coefficient


class Borrowed:
    def __init__(self, config):
        self.schedule = baselines.make("heuristic", config).schedule


pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def run(capsys, *arguments):
    status = main(["evaluate", *arguments])
    return status, *capsys.readouterr()


@pytest.mark.parametrize(
    ("precoder", "expected"),
    [
        ("zf", {"heuristic": (71.8, 1.2), "round-robin": (54.7, 1.0)}),
        ("none", {"heuristic": (58.1, 0.8), "round-robin": (43.7, 0.7)}),
    ],
)
def test_mean_gm_agrees_with_a_second_model_of_the_same_description(precoder, expected):
    result = evaluate(list(expected), Config(precoder=precoder), drops=100)
    for name, (mean, error) in expected.items():
        ours = result.policies[name].gm_per_drop
        assert abs(ours.mean() - mean) < 3 * np.hypot(error, stats.sem(ours))


def test_results_depend_on_neither_the_jobs_nor_the_other_drops():
    policies = ["random", "heuristic", by_coefficient]
    one, two = (evaluate(policies, SHORT, drops=20, seed=3, jobs=jobs) for jobs in (1, 2))
    later = evaluate(policies, SHORT, drops=2, seed=21)
    for name, scores in one.policies.items():
        assert np.array_equal(scores.throughput, two.policies[name].throughput)
        assert np.array_equal(scores.throughput[:, -2:], later.policies[name].throughput)
    assert one.summaries["random"].gm == two.summaries["random"].gm


def test_every_kind_of_own_policy_plays_the_same_drops(tmp_path):
    (tmp_path / "mine.py").write_text("def first_set(observation):\n    return 0\n")
    policies = {
        "function": by_coefficient,
        "class": Borrowed,
        "object": Borrowed(SHORT),
        "module": "mine:first_set",
        "file": "mine.py:first_set",
        "scores": lambda observation: np.zeros(10),
    }
    result = evaluate(policies, SHORT, drops=3)
    gm = {name: scores.gm_per_drop.tolist() for name, scores in result.policies.items()}
    assert gm["function"] == gm["class"] == gm["object"] == result.heuristic_gm.tolist()
    assert gm["module"] == gm["file"] == gm["scores"] != gm["function"]


@pytest.mark.parametrize(
    ("package", "algorithm", "env_id"),
    [
        ("stable_baselines3", "PPO", "MmWave-v0"),
        ("stable_baselines3", "DQN", "MmWaveDiscrete-v0"),
        ("sb3_contrib", "MaskablePPO", "MmWaveDiscrete-v0"),
    ],
)
def test_a_stock_zip_scores_what_it_scores_in_the_env(package, algorithm, env_id):
    import gymnasium as gym

    env = gym.make(f"mmwave_gym:{env_id}", config=SHORT)
    model = getattr(__import__(package), algorithm)("MlpPolicy", env, seed=0)
    model.save("model.zip")
    observation, _ = env.reset(seed=0)
    for _ in range(SHORT.n_blocks):
        masks = {"action_masks": env.unwrapped.action_masks()} if "Mask" in algorithm else {}
        observation, *_, info = env.step(model.predict(observation, deterministic=True, **masks)[0])
    result = evaluate(["model.zip"], SHORT, drops=1)
    assert result.policies["model.zip"].throughput.any()
    assert result.policies["model.zip"].gm_mbps == info["gm_mbps"]
    with pytest.raises(ValueError, match="observations of shape"):
        evaluate(["model.zip"], SHORT.replace(n_ues=5))


def test_a_scheduler_cannot_cheat():
    class Cheat(Borrowed):
        def __init__(self):
            honest = baselines.make("heuristic").schedule
            self.schedule = lambda b: Allocation(
                honest(b).beams, honest(b).links, 2 * honest(b).power
            )

    with pytest.raises(ValueError, match="power must sum to at most 1"):
        evaluate([Cheat], SHORT, drops=1)


def test_intervals_agree_with_the_normal_ones_and_are_paired():
    rng = np.random.default_rng(0)
    reference = rng.normal(70, 20, 400)
    scores = 1.02 * reference + rng.normal(0, 1, 400)
    plain = estimate(scores)
    assert plain[1:] == pytest.approx(
        stats.norm.interval(0.95, scores.mean(), stats.sem(scores)), abs=0.1
    )
    ratio = estimate(scores, reference)
    assert ratio.high - ratio.low == pytest.approx(2 * 1.96 / 20 / 70, rel=0.15)
    group = estimate(scores * np.array([[0.98], [1.0], [1.02]]), reference)
    assert group.value == pytest.approx(ratio.value)
    assert group.high - group.low > 10 * (ratio.high - ratio.low)
    assert np.isnan(estimate(scores[:1])[1:]).all()
    assert np.isnan(estimate(scores, 0 * reference)).all()


def test_the_tables_figures():
    assert jain_index(np.array([[1.0, 1, 1, 1], [4, 0, 0, 0], [0, 0, 0, 0]])) == (1 + 1 / 4) / 2
    result = evaluate(["heuristic"], Config(n_blocks=1), drops=5)
    rates, row = result.policies["heuristic"].throughput[0], result.summaries["heuristic"]
    assert row.starved_ues == 50 - np.count_nonzero(rates) > 0
    assert row.sum_rate_mbps == pytest.approx(rates.sum() / 5)
    assert row.p5_rate_mbps == row.gm.value == 0
    assert "nan" not in str(result)


def test_the_command_prints_and_saves(capsys):
    names = ["Heuristic", "random,round-robin", "offline-upper", "bound"]
    files = ["--json", "a/r.json", "--csv", "r.csv", "--plot", "r.svg"]
    status, out, _ = run(capsys, *names, *QUICK, "--n-ues=4", "--line-of-sight", *files)
    assert status == 0
    for text in ("n_ues=4", "line_of_sight=True", "share of", "offline-upper *", "Not achievable"):
        assert text in out
    with open("a/r.json") as file:  # noqa: PTH123
        saved = json.load(file)
    assert (saved["format_version"], saved["seeds"], list(saved["policies"])) == (
        FORMAT_VERSION,
        [0, 1, 2],
        names,
    )
    for each in saved["policies"].values():
        assert each["gm_mbps"] == pytest.approx(np.mean(each["gm_per_drop"]))
        assert each["ms_per_block"] > 0
    assert str(Result.load("a/r.json")) in out
    with open("r.csv") as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))
    assert [float(row["gm_mbps"]) for row in rows[:3]] == saved["policies"]["Heuristic"][
        "gm_per_drop"
    ]
    assert len(rows) == 3 * 5

    assert run(capsys, "random", *QUICK, *files)[0] == 2
    assert list(Result.load("a/r.json").policies) == names
    status, out, _ = run(
        capsys,
        "random",
        "--config",
        "a/r.json",
        *QUICK,
        "--no-line-of-sight",
        "--overwrite",
        *files,
    )
    assert (status, "n_ues=4" in out, "line_of_sight" in out) == (0, True, False)


def test_names_stay_text(tmp_path):
    name = "=[bold]$\\nope$"
    result = evaluate({name: "random", "_hidden": "heuristic"}, SHORT, drops=2)
    result.save_csv("r.csv")
    result.save_plot("r.png")
    assert name in str(result)
    assert f"'{name}," in (tmp_path / "r.csv").read_text()


def test_a_result_of_format_1_opens_whole(tmp_path):
    saved = json.loads((DATA / "result-v1.json").read_text())
    again = Result.load(DATA / "result-v1.json").to_dict()
    for name, policy in saved["policies"].items():
        for key in ("gm_per_agent_and_drop", "throughput_mbps", "ms_per_block", "achievable"):
            assert again["policies"][name][key] == policy[key]
    assert again["seeds"] == saved["seeds"]
    (tmp_path / "new.json").write_text(json.dumps(saved | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(ValueError, match="Upgrade"):
        Result.load("new.json")


def test_a_run_folder_brings_its_cell_and_channels_their_test_drops(capsys):
    trained = json.loads((DATA / "run-v1" / "config.json").read_text())["config"]
    assert (
        run(
            capsys,
            str(DATA / "run-v1"),
            "--drops",
            "2",
            "--jobs",
            "1",
            "--n-rf-chains",
            "3",
            "--json",
            "r.json",
        )[0]
        == 0
    )
    assert Result.load("r.json").config == Config(**trained | {"n_rf_chains": 3})
    channels = ["--channels", str(DATA / "channels-v1.npz"), "--jobs", "1"]
    status, out, _ = run(capsys, "heuristic", "pretrained-ppo", "bound", *channels)
    assert (status, "Drops: 1 " in out) == (0, True)
    assert "hold 1 for testing" in run(capsys, "heuristic", "--drops", "2", *channels)[2]


def test_runs_bring_their_channels_and_must_agree(capsys, tmp_path):
    record = json.loads((DATA / "run-v1" / "config.json").read_text())
    channels = DATA / "channels-v1.npz"
    record |= {"channels": str(channels), "config": ChannelSet.load(channels).config().to_dict()}
    shutil.copytree(DATA / "run-v1", "own")
    (tmp_path / "own" / "config.json").write_text(json.dumps(record))
    assert evaluate(["own"]).channels == str(channels)
    assert str(channels) in run(capsys, "own", "--jobs", "1")[1]
    assert "Drops: 3 " in run(capsys, "own", "--built-in-channels", *QUICK)[1]
    assert "was trained with" in run(capsys, "own", str(DATA / "run-v1"))[2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text", ['n_ues = 7 # é\r\nprecoder = "None"\r\n', '{"n_ues": 7,\r\n"precoder": "None"}']
)
def test_config_files_as_editors_save_them(tmp_path, encoding, text):
    (tmp_path / "cell").write_bytes(text.encode(encoding))
    assert Config(**read_config_file(tmp_path / "cell")) == Config(n_ues=7, precoder="none")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--n-uess 3", "--n-ues"),
        ("--n-ues many", "'many'"),
        ("--n-ues 0", "n_ues must be an integer from 1"),
        ("--precoder mmse", "'zf', 'none'"),
        ("huristic", "Did you mean 'heuristic'"),
        ("runs/missing", "no run folder"),
        (".", "run"),
        ("nowhere:policy", "cannot be imported"),
        ("math:pi", "A policy must be"),
        ("--seed -1", "seed must be"),
        ("--seed 281474976710655 --drops 2", "drops must be"),
        ("--jobs 0", "jobs must be"),
        ("--plot figure.doc", "'png'"),
        ("--json a --csv a", "different files"),
        ("--config missing.toml", "cannot be read"),
        ("--tx-power-dbm -100", "covers almost nobody"),
        ("offline --n-ues 30 --n-rf-chains 8", "link sets"),
    ],
)
def test_bad_input_gets_one_line(capsys, tmp_path, arguments, message):
    status, out, error = run(capsys, *arguments.split())
    lines = [line for line in error.splitlines() if not line.startswith("Compiling")]
    assert (status, out, len(lines)) == (2, "", 1)
    assert message in lines[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["train", "ppo"], ["evaluate"], ["reproduce"]])
def test_help_loads_neither_torch_nor_the_kernels(command):
    code = (
        "import atexit, sys; from mmwave_lab.cli import main;"
        "atexit.register(lambda: print({'torch', 'numba'} & set(sys.modules)));"
        f"main({[*command, '--help']})"
    )
    out = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "--n-rf-chains" in out
    assert out.endswith("set()\n")


@pytest.mark.parametrize("text", ["", "# n_ues = 3\n", "{}"])
def test_an_empty_config_file_is_named(capsys, tmp_path, text):
    (tmp_path / "cell").write_text(text)
    assert "--config cell is empty" in run(capsys, "random", *QUICK, "--config", "cell")[2]


def test_a_second_task_is_not_dropped_in_silence(capsys):
    assert "only its last" in run(capsys, "random", *QUICK, "--task=xr", "--task", "paper")[2]


def test_drops_with_no_packet_due_are_named():
    cell = Config(traffic="ftp", n_blocks=3)  # No file arrives in the first mega block.
    with pytest.warns(UserWarning, match="No packet falls due in 2 of 2 drops"):
        assert evaluate("random", cell, 2).policies["random"].score == 1


def test_a_shipped_agent_suits_its_task_on_imported_channels(recwarn):
    evaluate("pretrained-ppo", channels=DATA / "channels-v1.npz", task="sounding")
    assert not [each for each in recwarn if "suits" in str(each.message)]


@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_a_file_that_goes_to_the_screen_stands_alone_after_what_was_there(tmp_path, mode):
    (path := tmp_path / "all.csv").write_text("earlier\n")
    code = "import sys; from mmwave_lab.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "evaluate", "random", *QUICK, "--csv", "/dev/stdout"]
    with path.open(mode) as file:
        done = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, text=True, check=True)
    starts = [line.partition(",")[0] for line in path.read_text().splitlines()]
    assert starts == [*["earlier"] * (mode == "ab"), "policy", *["random"] * 3]
    assert "ratio to" in done.stderr


@pytest.mark.parametrize("version", [2, 3])
def test_a_result_of_an_older_format_opens_whole(version):
    saved = json.loads((DATA / f"result-v{version}.json").read_text())
    again = Result.load(DATA / f"result-v{version}.json").to_dict()
    assert saved.pop("format_version") == version
    for name, policy in saved.pop("policies").items():
        assert policy.items() <= again["policies"][name].items()
    assert Config(**saved.pop("config")) == Config(**again["config"])
    assert saved.items() <= again.items()
