"""Training runs: what they leave behind, and how they repeat, stop and go on."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from agents import DQNSettings, PPOSettings
from agents.learner import Job
from agents.runs.tensors import read_tensors
from agents.trainer import LEARNERS
from mmwave_gym import Config, seeds
from mmwave_gym.checks import FORMAT_VERSION, InputError
from mmwave_gym.envs.cells import Cells
from mmwave_lab import evaluate
from mmwave_lab.cli import main

from helpers import DATA

CELL = Config(n_ues=5, n_rf_chains=2, n_rbls=4, n_blocks=8)
SMALL = {
    "steps": 128,
    "n_envs": 4,
    "batch_size": 32,
    "validation_drops": 3,
    "validate_every": 64,
    "width": 8,
}
PPO = PPOSettings(**SMALL, rollout_steps=8, epochs=1)
DQN = DQNSettings(**SMALL, learning_starts=16, buffer_size=200, target_update_interval=16)
FLAGS = (
    "--n-ues 5 --n-rf-chains 2 --n-rbls 4 --n-blocks 8 --steps 128 --n-envs 4 --batch-size 32 "
    "--validation-drops 3 --validate-every 64 --width 8 --rollout-steps 8 --epochs 1"
)
both = pytest.mark.parametrize("settings", [PPO, DQN], ids=["ppo", "dqn"])


def train(settings, folder, **options):
    return agents.train(settings, folder, **{"config": CELL} | options)


def command(*extra):
    return main(["train", "ppo", *FLAGS.split(), *map(str, extra)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupt_at(step):
    def report(now, _):
        if now >= step:
            raise KeyboardInterrupt

    return report


@pytest.fixture
def drops(monkeypatch):
    """The seed of every drop that any env starts."""
    started, reset = [], Cells.reset

    def spy(self, cells, drop_seeds, *drawn):
        started.extend(drop_seeds.tolist())
        reset(self, cells, drop_seeds, *drawn)

    monkeypatch.setattr(Cells, "reset", spy)
    return started


@pytest.mark.parametrize(
    "settings",
    [PPOSettings(steps=51_200), DQNSettings(steps=25_600)],
    ids=["ppo", "dqn"],
)
def test_it_learns_to_beat_the_heuristic(settings, tmp_path):
    settings = replace(settings, validation_drops=32, validate_every=10**6)
    first, last = train(settings, tmp_path, config=Config(precoder="none"))["validations"]
    assert first["ratio"] < 0.9
    assert last["ratio"] > 1.02


@both
def test_what_a_run_holds(settings, tmp_path):
    progress = train(settings, tmp_path, command=["train", "a b"])
    record = json.loads((tmp_path / "config.json").read_text())
    assert Config(**record["config"]) == CELL == agents.trained_config(tmp_path)
    assert record["commands"] == ["train 'a b'"] and record["settings"]["seed"] == 0
    assert record["versions"]["torch"] == torch.__version__
    assert (
        json.loads((tmp_path / "progress.json").read_text())
        == {"format_version": FORMAT_VERSION} | progress
    )
    assert [score["step"] for score in progress["validations"]] == [0, 64, 128]
    assert progress["best"]["gm_mbps"] == max(each["gm_mbps"] for each in progress["validations"])
    assert read_tensors(tmp_path / "best.safetensors")[1] == progress["best"]
    assert 0 < progress["env_share"] < 1
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {"train/loss", "validation/gm_mbps"} <= set(events.Tags()["scalars"])
    ratios = [event.value for event in events.Scalars("validation/ratio_to_heuristic")]
    assert ratios == pytest.approx([score["ratio"] for score in progress["validations"]])


@both
def test_a_seed_decides_the_agent(settings, tmp_path):
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        train(replace(settings, seed=seed), tmp_path / name)
    a, b, c = (read_tensors(tmp_path / name / "checkpoint.safetensors")[0] for name in "abc")
    assert all(torch.equal(a[name], b[name]) for name in a)
    assert not all(torch.equal(a[name], c[name]) for name in a)


@both
@pytest.mark.parametrize("policy", ["graph", "mlp"])
def test_an_agent_acts_as_the_model_that_it_came_from(settings, policy):
    settings = replace(settings, policy=policy)
    envs = agents.SB3VecEnv(4, discrete=settings.discrete, config=CELL)
    learner = LEARNERS[settings.algorithm](Job(settings, CELL), 0, 0)
    model, agent = learner.model.learn(64), agents.Agent(settings, CELL)
    agent.set_weights(learner.weights())
    seen = envs.reset()
    np.testing.assert_allclose(
        agent.act(seen), model.predict(seen, deterministic=True)[0], atol=1e-5
    )


@both
def test_a_stock_network_fits_only_its_own_sizes(settings, tmp_path):
    train(replace(settings, policy="mlp"), tmp_path)
    assert agents.load(tmp_path, CELL.replace(precoder="none")).config.precoder == "none"
    with pytest.raises(InputError, match=r"mlp for 5 beam slots.*has 6"):
        agents.load(tmp_path, CELL.replace(n_ues=6))
    if settings.discrete:  # Two of five and three of five are equally many sets.
        with pytest.raises(InputError, match="sets of 3"):
            agents.load(tmp_path, CELL.replace(n_rf_chains=3))


@both
def test_a_restored_learner_has_the_same_weights_and_optimiser(settings):
    first, second = (LEARNERS[settings.algorithm](Job(settings, CELL), seed, 0) for seed in (0, 1))
    old, new = first.model.learn(64), second.model
    second.restore(first.state())
    torch.testing.assert_close(new.policy.state_dict(), old.policy.state_dict())
    states = [model.policy.optimizer.state_dict()["state"] for model in (new, old)]
    assert states[0]
    torch.testing.assert_close(*states)


@both
def test_resuming_keeps_the_counts_and_plays_new_drops(settings, tmp_path, drops):
    with pytest.raises(KeyboardInterrupt):
        train(settings, tmp_path, report=interrupt_at(100))
    before, stopped = read_tensors(tmp_path / "checkpoint.safetensors")
    assert stopped["step"] == 64
    progress = train(settings, tmp_path, resume=True)
    assert [score["step"] for score in progress["validations"]] == [0, 64, 128]
    after, _ = read_tensors(tmp_path / "checkpoint.safetensors")
    assert after["optimizer/0/step"] == 2 * before["optimizer/0/step"] > 0

    trained_on = [drop for drop in drops if drop in seeds.TRAINING]
    assert len(set(trained_on)) == len(trained_on) > 16
    assert set(drops) - set(trained_on) == set(seeds.VALIDATION[:3])


@pytest.mark.parametrize("n_saved", range(1, 7))
def test_a_stop_in_the_middle_of_any_save_can_be_resumed(tmp_path, monkeypatch, n_saved):
    calls = iter(range(100))

    def half_written(descriptor):
        if next(calls) == n_saved:
            os.ftruncate(descriptor, 10)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", half_written)
        patch.setattr(Path, "unlink", lambda *_, **__: None)  # A kill cleans nothing up.
        train(PPO, tmp_path)
    assert train(PPO, tmp_path, resume=True)["step"] == 128
    assert agents.load(tmp_path).config == CELL
    assert not list(tmp_path.glob(".*"))


def test_channels_keep_training_off_the_other_drops(tmp_path, monkeypatch):
    from mmwave_gym import ChannelSet

    asked, part = [], ChannelSet.part
    monkeypatch.setattr(ChannelSet, "part", lambda s, split: asked.append(split) or part(s, split))
    channels = DATA / "channels-v1.npz"
    train(PPO, tmp_path, config=None, channels=channels)
    assert agents.trained_config(tmp_path).n_ues == 4
    assert main(["train", "ppo", "--resume", "--steps", "160", "--out", str(tmp_path)]) == 0
    assert set(asked) - {None} == {"train", "validation"}


def test_the_command_makes_new_folders_that_evaluate_accepts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command() == command("--seed", 1) == 0
    assert sorted(path.name for path in Path("runs").iterdir()) == ["ppo-1", "ppo-2"]
    assert "evaluate heuristic runs/ppo-2" in capsys.readouterr().out
    assert evaluate(["runs/ppo-1"], drops=2).config == CELL


def test_the_command_resumes_with_the_flags_that_it_started_with(tmp_path):
    assert command("--out", tmp_path) == 0
    assert main(["train", "PPO", "--resume", "--steps=192", "--out", str(tmp_path)]) == 0
    record = json.loads((tmp_path / "config.json").read_text())
    typed = {
        name: value for name, value in asdict(PPO).items() if value != getattr(PPOSettings, name)
    }
    assert PPOSettings(**record["settings"]) == PPOSettings.for_task(
        "paper", **typed | {"steps": 192, "policy": "graph"}
    )
    assert len(record["commands"]) == 2
    assert json.loads((tmp_path / "progress.json").read_text())["step"] == 192


def test_a_refusal_leaves_a_run_as_it_was(tmp_path, capsys):
    assert command("--out", tmp_path) == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for flags, message in [
        ("", "--resume or --overwrite"),
        ("--resume", "larger --steps"),
        ("--resume --overwrite", "not both"),
        ("--resume --steps 999 --n-ues 6", "n_ues 5"),
        ("--resume --steps 999 --gamma 0.9", "gamma"),
        ("--overwrite --gamma 2", "gamma must be"),
        ("--overwrite --learning-rate nan", "learning_rate must be"),
        ("--overwrite --policy grph", "Did you mean 'graph'"),
        ("--overwrite --reward paper", "--objective env"),
        ("--overwrite --rollout-steps 1000000 --n-envs 1000", "GiB"),
        ("--overwrite --channels nothing.npz", "nothing.npz"),
    ]:
        assert command("--out", tmp_path, *flags.split()) == 2
        assert message in capsys.readouterr().err
        assert contents(tmp_path) == before
    assert main(["train", "dqn", "--resume", "--out", str(tmp_path)]) == 2
    assert "algorithm 'ppo'" in capsys.readouterr().err

    assert command("--out", tmp_path, "--overwrite", "--seed", 3) == 0
    after = contents(tmp_path)
    assert after["notes.txt"] == b"mine" and len(after) == len(before)
    assert after["checkpoint.safetensors"] != before["checkpoint.safetensors"]


def test_other_refusals_make_no_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("config.json").write_text("{}")
    for flags, message in [
        ("sac", "algorithm must be"),
        ("--steps 5", "algorithm first"),
        ("ppo --resume", "needs --out"),
        ("ppo --resume --out gone", "does not exist"),
        ("ppo --out . --overwrite", "not empty"),
        ("ppo --out config.json", "not a writable folder"),
        ("dqn --buffer-size 1000000000", "Lower buffer_size"),
    ]:
        assert main(["train", *flags.split()]) == 2
        assert message in capsys.readouterr().err
    assert [str(path) for path in Path().rglob("*") if path.name != "runs"] == ["config.json"]


def test_dqn_warns_if_it_would_only_play_at_random(tmp_path):
    with pytest.warns(UserWarning, match="learn nothing"):
        train(replace(DQN, learning_starts=128), tmp_path)


@both
@pytest.mark.parametrize("fields", [{"n_ues": 1}, {"n_rf_chains": 9}, {"n_blocks": 1}])
def test_odd_cells_train(settings, fields, tmp_path):
    assert train(settings, tmp_path, config=CELL.replace(**fields))["step"] == 128
