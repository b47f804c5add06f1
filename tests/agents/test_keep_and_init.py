"""Which agent a run keeps, and starting from another's weights."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import agents
from agents import DQNSettings, PPOSettings, runs
from agents.runs.tensors import read_tensors
from mmwave_gym import ChannelSet, Config
from mmwave_lab import evaluate
from mmwave_lab.cli import main

from helpers import DATA

CELL = Config(n_ues=5, n_rf_chains=2, n_rbls=4, n_blocks=8)
SMALL = {"steps": 256, "n_envs": 4, "batch_size": 32, "validation_drops": 3, "validate_every": 32}
PPO = PPOSettings(**SMALL, width=8, rollout_steps=8, epochs=1)
DQN = DQNSettings(**SMALL, width=8, learning_starts=16, buffer_size=200)
pytestmark = pytest.mark.filterwarnings("ignore:.*before any training")


def thrift(view):
    return -view.throughput.sum(axis=1)


def weights(agent):
    return {name: each.float() for name, each in agent._network.state_dict().items()}


@pytest.mark.parametrize("keep", [None, "score", "reward", "last"])
def test_the_kept_agent_is_the_best_by_what_was_asked(keep, tmp_path):
    progress = agents.train(PPO, tmp_path, config=CELL, reward=thrift, keep=keep)
    by = {None: "reward", "last": "step"}.get(keep, keep)
    assert progress["best"] == max(progress["validations"][::-1], key=lambda each: each[by])
    assert read_tensors(tmp_path / "best.safetensors")[1] == progress["best"]
    assert len({each["reward"] for each in progress["validations"]}) > 1
    last = evaluate([agents.load(tmp_path, which="last")], CELL, drops=3, split="validation")
    (played,) = last.policies.values()
    assert progress["validations"][-1]["reward"] == pytest.approx(-8 * played.throughput.sum() / 3)
    longer, options = replace(PPO, steps=300), {"config": CELL, "reward": thrift, "resume": True}
    other = "score" if keep == "last" else "last"
    with pytest.raises(ValueError, match=f"trained with keep .* cannot resume with '{other}'"):
        agents.train(longer, tmp_path, keep=other, **options)
    agents.train(longer, tmp_path, **options)
    assert runs.Run.read(tmp_path).keep == (keep or "reward")


def test_an_untrained_agent_is_said_to_be_one(tmp_path):
    calls = iter(range(10**6))

    def ever_worse(view):
        return np.full(len(view.index), -float(next(calls)))

    with pytest.warns(UserWarning, match="step 0, before any training"):
        agents.train(PPO, tmp_path, config=CELL, reward=ever_worse)
    with pytest.warns(UserWarning, match="step 0, before any training"):
        evaluate([tmp_path], drops=1)
    assert not weights(agents.load(tmp_path))["head.weight"].any()
    assert weights(agents.load(tmp_path, which="last"))["head.weight"].any()


@pytest.mark.parametrize("settings", [PPO, DQN], ids=["ppo", "dqn"])
@pytest.mark.parametrize("policy", ["graph", "mlp"])
def test_the_last_agent_loads_and_another_run_starts_from_it(settings, policy, tmp_path):
    settings, old, new = replace(settings, policy=policy), tmp_path / "old", tmp_path / "new"
    before = agents.train(settings, old, config=CELL, keep="last")
    kept = weights(agents.load(old))
    torch.testing.assert_close(weights(agents.load(old, which="last")), kept)
    (old / "last.safetensors").unlink()  # Older runs have only their checkpoint.
    torch.testing.assert_close(weights(agents.load(old, which="last")), kept)

    after = agents.train(replace(settings, seed=1), new, config=CELL, init=old)
    assert after["validations"][0] == before["best"] | {"step": 0}
    shutil.rmtree(old)
    assert agents.train(replace(settings, seed=1, steps=300), new, config=CELL, resume=True)


def test_a_run_of_format_1_has_a_last_agent():
    assert weights(agents.load(DATA / "run-v1", which="last"))


def test_the_command_starts_from_a_shipped_agent(tmp_path, capsys):
    flags = "--steps 64 --n-envs 2 --rollout-steps 16 --batch-size 32 --validation-drops 2"
    flags += " --init pretrained-ppo --keep reward --learning-rate 0"
    assert not main(["train", "ppo", *flags.split(), "--out", str(tmp_path)])
    assert "Kept the best by reward" in capsys.readouterr().out
    torch.testing.assert_close(*(weights(agents.load(x)) for x in (tmp_path, "pretrained-ppo")))


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        (DQN, {}, "it has actions 'of PPO or ES', and this run has actions 'of DQN'"),
        (replace(PPO, width=4), {}, "it has width 8, and this run has width 4"),
        (PPO, {"observation": "links"}, "it has observation 'slots'"),
        (PPO, {"config": CELL.replace(report_noise=1)}, "Its cell shows other columns"),
        (PPO, {"init": "pretrained-pp"}, "pretrained-ppo"),
        (PPO, {"keep": "best"}, "keep must be one of 'score', 'reward', 'last'"),
    ],
)
def test_what_does_not_fit_is_refused_before_anything_is_written(
    settings, options, message, tmp_path
):
    agents.train(replace(PPO, steps=32), tmp_path / "old", config=CELL)
    with pytest.raises(ValueError, match=message):
        agents.train(
            settings, tmp_path / "new", **{"config": CELL, "init": tmp_path / "old"} | options
        )
    assert not list(tmp_path.glob("new/*.*[nrs]"))


def test_imported_drops_that_an_agent_saw_are_not_forgotten(tmp_path):
    file, short = DATA / "channels-v1.npz", replace(PPO, steps=32)
    agents.train(short, tmp_path / "old", channels=file)
    agents.train(short, tmp_path / "same", channels=file, init=tmp_path / "old")
    with pytest.raises(ValueError, match="Pass the same --channels"):
        agents.train(
            short, tmp_path / "new", config=ChannelSet.load(file).config(), init=tmp_path / "old"
        )
