"""`replay`: a drop's trace and its video."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from stable_baselines3.common.vec_env import DummyVecEnv

import baselines
from mmwave_gym import TASKS, split_observation
from mmwave_lab import Entry, evaluate, replay
from mmwave_lab.cli import main

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
CELL = {"n_blocks": 8, "n_ues": 6}


def worth(observation):
    return split_observation(observation).relative_coefficient


class Scheduler:
    def __init__(self, config):
        self.schedule = baselines.make("greedy", config).schedule


@pytest.mark.parametrize(
    ("policy", "task"),
    [
        ("predictive", "walking"),
        ("exact-knowledge", "walking"),
        ("pretrained-open", "xr"),
        ("pretrained-dqn", "sounding"),
        (Scheduler, "xr"),
        (worth, "paper"),
        (Entry(worth, wrap=lambda env: DummyVecEnv([lambda: env])), "walking"),
    ],
)
def test_a_trace_adds_up_to_the_drop_of_evaluate(policy, task):
    options = {"task": task, "split": "validation"}
    frame = replay(policy, CELL, 3, **options).to_frame()
    (scores,) = evaluate([policy], CELL, 2, 3, **options).policies.values()
    assert len(frame) == 8 * 6 and frame.block.max() == 7
    by_ue = frame.groupby("ue")
    np.testing.assert_allclose(by_ue.throughput_mbps.mean(), scores.throughput[0, 0], rtol=1e-12)
    for name, counts in scores.counts.items():
        if name != "delay_blocks":
            found = by_ue[name].last() if name in ("due", "on_time") else by_ue[name].sum()
            assert found.tolist() == counts[0, 0].tolist(), name
    assert frame.beam_on[frame.streams > 0].all()


def test_a_row_has_what_the_bs_held_before_its_block():
    cell = TASKS["xr"].replace(**CELL, report_noise=1.0, margin_step_db=2.0)
    frame, env = replay(worth, cell, 1).to_frame(), gym.make("mmwave_gym:MmWave-v0", config=cell)
    observation, _ = env.reset(seed=1)
    for _, rows in frame.groupby("block"):
        block = env.unwrapped.mega_block()
        observation, *_, info = env.step(worth(observation))
        assert rows.margin_db.tolist() == block.margin_db.tolist()
        assert rows.backlog_mbit.tolist() == block.backlog_mbit.tolist()
        assert rows.failures.tolist() == info["failures"].tolist()
        assert rows.beam_on.tolist() == info["beams"][block.beam_of].tolist()
    assert frame.margin_db.any() and frame.failures.any()


def test_the_command_saves_a_trace_and_a_video_and_replaces_neither(capsys):
    line = [
        "replay",
        "greedy",
        "--drop",
        "2",
        "--n-blocks",
        "3",
        "--trace",
        "t.csv",
        "--video",
        "v.gif",
    ]
    assert main(line) == 0
    with Path("t.csv").open() as file:
        rows = list(csv.DictReader(file))
    rates = np.array([float(row["throughput_mbps"]) for row in rows]).reshape(3, 10).mean(axis=0)
    expected = evaluate("greedy", {"n_blocks": 3}, 1, 2).policies["greedy"].throughput[0, 0]
    np.testing.assert_allclose(rates, expected)
    with Image.open("v.gif") as video:
        assert video.n_frames == 3
    assert main(line) == 2 and "t.csv exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("greedy", "Say what to save"),
        ("greedy --video v.mp4", "must be a .gif"),
        ("greedy --drop -1 --trace t.csv", "drop must be"),
        ("greedy,random --trace t.csv", "group of 2"),
        ("bound --trace t.csv", "no mega blocks"),
    ],
)
def test_bad_input_is_refused(capsys, arguments, message):
    assert main(["replay", *arguments.split()]) == 2
    assert message in capsys.readouterr().err and not [*Path().iterdir()]
