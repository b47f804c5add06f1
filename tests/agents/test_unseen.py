"""Imported channels: test drops stay unseen, and what would skew a score is said."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
from mmwave_gym import import_channels
from mmwave_lab import evaluate
from mmwave_lab.cli import main

from helpers.blocks import complex_normal

SIZES = {"n_rbls": 2, "n_ue_antennas": 2, "n_bs_antennas": 8, "n_bs_beams": 4, "n_rf_chains": 2}
SETTINGS = agents.PPOSettings(
    steps=16, n_envs=2, rollout_steps=8, batch_size=16, validation_drops=2, width=4
)
DROPS = 3 * complex_normal(np.random.default_rng(0), 12, 4, 3, 2, 2, 8)
RESUME = ["train", "ppo", "--out", "run", "--resume", "--steps", "32"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def imported(drops=DROPS[:10], **options):
    return import_channels(drops, **{"layout": "plain", "scale": "snr"} | SIZES | options)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported().save("mine.npz")
    agents.train(SETTINGS, "run", channels="mine.npz")


def test_a_run_is_never_tested_on_what_it_saw(run, capsys):
    class Holding:
        def __init__(self, config):
            self.agent = agents.load("run", config)

        def __call__(self, observation):
            return self.agent(observation)

    true_gm = evaluate(["run"]).policies["run"].gm_per_drop
    imported(shares=(0.2, 0.1, 0.7)).save("mine.npz", overwrite=True)
    assert main(["evaluate", "run", "--jobs", "1"]) == main(RESUME) == 2
    evaluating, resuming = capsys.readouterr().err.splitlines()
    assert "run saw 5 of these 7 test drops" in evaluating
    assert "no longer has the training and validation drops" in resuming
    assert np.array_equal(evaluate(["run"], seed=5).policies["run"].gm_per_drop, true_gm)
    backwards = imported(DROPS[9::-1])
    for policy in ("run", agents.load("run"), Holding):
        with pytest.raises(ValueError, match="saw 2 of these 2"):
            evaluate([policy], channels=backwards)
    imported(2 * DROPS[:10]).save("mine.npz", overwrite=True)
    with pytest.warns(UserWarning, match="has changed since run was trained"):
        evaluate(["run"])


def test_a_run_goes_on_with_its_drops_in_another_file(run):
    imported(DROPS, shares=(6 / 12, 2 / 12, 4 / 12)).save("more.npz")
    Path("mine.npz").unlink()
    assert main([*RESUME, "--channels", "more.npz"]) == 0
    assert evaluate(["run"]).seeds == [0, 1, 2, 3]


def test_a_run_from_before_the_fingerprints_notices_other_drops_too(run):
    record = json.loads(Path("run/config.json").read_text())
    seen = record.pop("seen")
    Path("run/config.json").write_text(json.dumps(record))
    shutil.copy("mine.npz", "kept.npz")
    assert evaluate(["run"]).seeds == [0, 1]
    imported(shares=(0.2, 0.1, 0.7)).save("mine.npz", overwrite=True)
    with pytest.warns(UserWarning, match="has changed"):
        evaluate(["run"])
    further = {"settings": replace(SETTINGS, steps=32), "out": "run", "channels": "mine.npz"}
    with pytest.raises(ValueError, match="no longer has"):
        agents.train(**further, resume=True)
    shutil.copy("kept.npz", "mine.npz")
    agents.train(**further, resume=True)
    assert json.loads(Path("run/config.json").read_text())["seen"] == seen


def test_no_env_plays_test_drops_unasked():
    only_test = imported(shares=(0, 0, 1))
    for make in (gym.make, gym.make_vec):
        with pytest.warns(UserWarning, match="no training drops"):
            make("mmwave_gym:MmWave-v0", channels=only_test)
        make("mmwave_gym:MmWave-v0", channels=only_test, split="all")
        make("mmwave_gym:MmWave-v0", channels=imported().part("test"))
    with pytest.raises(ValueError, match="no train drops"):
        agents.SB3VecEnv(2, channels=only_test)
    agents.SB3VecEnv(2, channels=only_test, split="test")
    with pytest.warns(UserWarning, match="Test drop 4 starts exactly as drop 1"):
        imported(DROPS[[0, 1, 2, 3, 1]])


@pytest.mark.parametrize("precoder", ["zf", "none"])
def test_the_bound_is_zero_just_where_some_ue_cannot_be_served(precoder):
    drops = DROPS[:4].copy()
    drops[0, :, 1] = 0  # no path
    drops[1, :, 2] *= 1e-3  # under the lowest MCS in every block
    drops[2, :3, 0] = 0  # a path in the last block alone
    with pytest.warns(UserWarning, match="GM of 0"):
        channels = imported(drops, shares=(0, 0, 1), precoder=precoder)
    scores = evaluate(["optimal", "bound"], channels=channels).policies
    best, bound = (scores[name].gm_per_drop for name in ("optimal", "bound"))
    assert best[:2].tolist() == bound[:2].tolist() == [0, 0]
    assert (best[2:] > 0).all() and (best[2:] <= bound[2:]).all()


def test_identical_time_samples_draw_a_warning():
    with pytest.warns(UserWarning, match=r"same in 1 of 2 drops, first in drop 1.*static=True"):
        imported([DROPS[0], DROPS[1, [0, 0, 0, 0]]])
    imported(DROPS[1, :1], static=True)


def test_too_few_subcarriers_for_deepmimo_draw_a_warning():
    responses = complex_normal(np.random.default_rng(0), 3, 2, 8, 22, 2)
    options = {"layout": "deepmimo", "n_rbls": 22}
    with pytest.warns(UserWarning, match="later than 220 ns.* to 528, and select one in 24"):
        imported(responses, n_subcarriers=22, **options)
    with warnings.catch_warnings(action="error"):
        imported(responses, n_subcarriers=528, **options)
