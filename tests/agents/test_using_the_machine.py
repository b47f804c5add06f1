"""Threads and processes make training faster, and change no agent."""

import shlex

import pytest

import agents
from agents import DQNSettings, ESSettings, PPOSettings
from agents.learner import Job
from agents.runs.record import Run
from agents.runs.tensors import read_tensors
from mmwave_gym import TASKS, Config
from mmwave_gym.envs.cells import AgentCells
from mmwave_lab import evaluate
from mmwave_lab.cli import main

CELL = Config(n_ues=5, n_rf_chains=2, n_rbls=4, n_blocks=8)
SMALL = {"steps": 512, "n_envs": 32, "validation_drops": 32, "width": 8}
FLAGS = (
    "train ppo --n-ues 5 --n-rf-chains 2 --n-rbls 4 --n-blocks 8 --steps 128 --n-envs 4 "
    "--batch-size 32 --validation-drops 3 --width 8 --rollout-steps 8 --epochs 1"
)


def command(*extra):
    return main([*FLAGS.split(), *map(str, extra)])


def weights(folder):
    return {name: x.tolist() for name, x in read_tensors(folder / "last.safetensors")[0].items()}


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "settings",
    [
        PPOSettings(**SMALL, rollout_steps=8, epochs=1, shared_drops=2),
        DQNSettings(**SMALL, learning_starts=64),
        ESSettings(**SMALL),
    ],
    ids=["ppo", "dqn", "es"],
)
def test_the_agent_does_not_depend_on_the_envs_threads(settings, tmp_path, monkeypatch):
    used, step_part = set(), AgentCells._step_part

    def spy(self, envs, thread):
        used.add(thread)
        step_part(self, envs, thread)

    monkeypatch.setattr(AgentCells, "_step_part", spy)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    alone = agents.train(settings, tmp_path / "one", config=CELL, env_threads=1)
    assert not used
    both = agents.train(settings, tmp_path / "default", config=CELL)
    assert used == {0, 1}
    assert alone["validations"] == both["validations"]
    assert weights(tmp_path / "one") == weights(tmp_path / "default")


def test_a_small_env_gets_no_threads_and_each_site_counts():
    job = Job(PPOSettings(), CELL, env_threads=8)
    assert [job.threads_for(n) for n in (1, 31, 32, 64, 1000)] == [1, 1, 2, 4, 8]
    assert job.in_cell(TASKS["dense"]).threads_for(10) == 4


def test_seeds_make_a_group_of_the_runs_that_each_would_be_alone(tmp_path, capsys):
    group = tmp_path / "my seeds"
    assert command("--seeds", 2, "--seed=4", "--out", group) == 0
    said = capsys.readouterr().out
    assert "seed 4: Kept" in said and "seed 5: Kept" in said
    assert said.count("To test it") == 1 and said.endswith(f"{shlex.quote(str(group))}\n")
    before = tree(group)

    # A seed that never began is trained as the others were, and those are left alone.
    assert main(["train", "ppo", "--resume", "--seeds", "3", "--out", str(group)]) == 0
    assert before.items() <= tree(group).items()
    for seed in (5, 6):
        assert command("--seed", seed, "--out", tmp_path / f"alone-{seed}") == 0
        assert weights(group / f"seed-{seed}") == weights(tmp_path / f"alone-{seed}")
    assert weights(group / "seed-4") != weights(group / "seed-5")
    assert "--n-ues 5" in (first := Run.read(group / "seed-6").commands[0]) and "--seed 6" in first
    rows = evaluate({"all": group, "last": tmp_path / "alone-6"}, drops=2).policies
    assert len(rows["all"].gm) == 3 and (rows["all"].gm[2] == rows["last"].gm[0]).all()

    before = tree(group)
    capsys.readouterr()
    for flags, words in [
        (["--resume"], "Every seed"),
        (["--seeds", 3, "--seed", 4], "holds a run"),
        (["--seeds", 2, "--seed", 4, "--overwrite"], "seed-6, which is none of the seeds 4 to 5"),
        (["--seeds", 3, "--resume", "--overwrite"], "not both"),
        (["--seeds", 0], "seeds must be"),
        (["--resume", "--seeds", 4, "--window", 3], "Seed 7: "),
    ]:
        assert command(*flags, "--out", group) == 2
        assert words in capsys.readouterr().err
    assert command("--seeds", 2, "--out", group / "seed-4") == 2
    assert "a single run" in capsys.readouterr().err and tree(group) == before


def test_a_refusal_of_all_seeds_is_said_once_and_leaves_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("--seeds", 5, "--init", "nowhere") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and "nowhere" in line
    assert not list((tmp_path / "runs").iterdir())
