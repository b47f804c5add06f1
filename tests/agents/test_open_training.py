"""Training with other controls, and with a user's own observation, reward and network."""

import json
import runpy
import shutil
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import agents
from agents.design import Design
from agents.networks.making import make_network
from agents.networks.own import as_tensors
from agents.ppo import ControlPolicy
from mmwave_gym import TASKS, Config, split_observation
from mmwave_gym.controls import CONTROLS
from mmwave_lab import Entry, evaluate
from mmwave_lab.cli import main

from helpers import ROOT

CELL = TASKS["sounding"].replace(n_ues=4, n_rf_chains=2, n_rbls=3, n_blocks=8)
FLAGS = "--task sounding --n-ues 4 --n-rf-chains 2 --n-rbls 3 --n-blocks 8"
SMALL = {"steps": 64, "n_envs": 4, "batch_size": 16, "validation_drops": 2, "width": 4}
BRIEF = "--steps 64 --n-envs 4 --batch-size 16 --validation-drops 2 --validate-every 32"
CODE = """
import pathlib, numpy as np, torch
pathlib.Path("ran").touch()

def features(view):
    return {"gain": np.log1p(abs(view.channel)).mean(axis=1), "time": view.index / 8}

def calm(view):
    if pathlib.Path("fail").exists() and view.index.max() > 5:
        open("no-such-table.txt")
    return -1000.0 * view.chosen[:, 0]

class Net(torch.nn.Module):
    def __init__(self, observation_space, action_space):
        super().__init__()
        size = getattr(action_space, "n", None) or action_space.shape[0]
        layers = torch.nn.LazyBatchNorm1d(), torch.nn.LazyLinear(int(size) + 1)
        self.layers = torch.nn.Sequential(*layers)

    def forward(self, seen):
        out = self.layers(torch.cat([seen["gain"].flatten(1), seen["time"][:, None]], 1))
        return out[:, 1:], out[:, 0]

class Bare(Net):
    def forward(self, seen):
        return super().forward(seen)[0]
"""
OWN = "--observation mine.py:features --reward mine.py:calm --network mine.py:Net"


@pytest.fixture(autouse=True)
def with_own_code(in_a_new_folder):
    Path("mine.py").write_text(CODE)


def command(line):
    return main(line.split())


def loop(act, cell, seed, discrete=False, **options):
    env = gym.make(f"mmwave_gym:MmWave{'Discrete' * discrete}-v0", config=cell, **options)
    observation, _ = env.reset(seed=seed)
    for _ in range(cell.n_blocks):
        action = act(observation)
        assert env.action_space.contains(action)
        observation, *_, info = env.step(action)
    return info["gm_mbps"]


def scores_as_in_a_loop(run, cell=CELL, **options):
    agent = agents.load(run, cell, **options)
    scores = evaluate({"m": run}, cell, 3, **options).policies["m"]
    true = [loop(agent, cell, seed, agent.discrete, **agent.env_options) for seed in range(3)]
    assert scores.gm_per_drop.tolist() == true and scores.throughput.any()
    return scores


@pytest.mark.parametrize(
    ("algorithm", "controls", "observation"),
    [
        ("ppo", CONTROLS, "channel"),
        ("ppo", CONTROLS, "links"),
        ("ppo", ("weights",), "links"),
        ("ppo", ("beams",), "links"),
        ("dqn", ("beams",), "links"),
    ],
)
def test_our_network_learns_any_control_and_fits_any_cell(algorithm, controls, observation):
    settings = agents.PPOSettings(rollout_steps=8, **SMALL)
    if algorithm == "dqn":
        settings = agents.DQNSettings(learning_starts=8, **SMALL)
    agents.train(settings, "run", config=CELL, controls=controls, observation=observation)
    scores = scores_as_in_a_loop("run")
    assert scores.track == ("beams" if controls == ("beams",) else "open")
    assert scores.method.get("controls", "beams") == "+".join(controls)
    scores_as_in_a_loop("run", CELL.replace(n_ues=5, n_rbls=9, beam_pairs=2, n_rf_chains=3))
    with pytest.raises(ValueError, match=f"trained with observation={observation}, and cannot"):
        evaluate(Entry("run", observation="slots"), CELL, 1)


@pytest.mark.parametrize("policy", ["graph", "staged"])
@pytest.mark.parametrize("task", ["paper", "xr"])
def test_untrained_it_plays_as_the_heuristic(task, policy):
    cell, controls = TASKS[task].replace(n_blocks=10), ("beams", "weights", "users")
    agent = agents.Agent(agents.PPOSettings(policy=policy), cell, None, Design(controls, "links"))
    ours, heuristic = evaluate([agent, "heuristic"], cell, 3).policies.values()
    assert np.array_equal(ours.throughput, heuristic.throughput)


def test_started_from_sticky_it_keeps_a_beam_until_another_is_worth_five_times_as_much():
    agent = agents.Agent(
        agents.PPOSettings(start="sticky"), CELL, None, Design(observation="links")
    )
    env = gym.make("mmwave_gym:MmWave-v0", config=CELL, observation="links").unwrapped
    observation, _ = env.reset(seed=0)
    for _ in range(CELL.n_blocks):
        view = env.view()
        worth = (view.coefficient / view.coefficient.max() + 0.02) * view.in_use
        worth *= np.where(view.chosen, 5, 1 + (view.report_age / 25) ** 2)
        observation, *_, info = env.step(agent(observation))
        assert set(np.flatnonzero(info["beams"])) == set(np.argsort(-worth[0])[:2])


@pytest.mark.parametrize("policy", ["graph", "mlp"])
def test_the_probability_of_an_action_is_that_with_which_it_is_drawn(policy):
    """Then E[p'(a) / p(a)] is 1 for another policy p', and would not be with a wrong density."""
    cell, design = (
        Config(n_ues=4, n_rf_chains=2, n_rbls=2),
        Design(("beams", "weights", "power"), "links"),
    )
    envs = gym.make_vec("mmwave_gym:MmWave-v0", 1, config=cell, **design.env_options())
    seen = {k: x.expand(20_000, *x.shape[1:]) for k, x in as_tensors(envs.reset(seed=1)[0]).items()}
    torch.manual_seed(0)
    spaces = envs.single_observation_space, envs.single_action_space
    settings = agents.PPOSettings(policy=policy, width=4)
    with torch.no_grad():
        model = ControlPolicy(
            *spaces, lambda _: 0.1, settings=settings, config=cell, design=design, space=spaces[0]
        )
        actions, _, before = model(seen)
        for weights in model.parameters():
            weights += 0.04 * torch.randn_like(weights)
        ratio = (model.evaluate_actions(seen, actions)[1] - before).exp()
    assert ratio.std() > 0.15 and abs(ratio.mean() - 1) < 4 * ratio.std() / 20_000**0.5


def test_ppo_learns_a_reward_of_the_users_through_the_weights_and_validates_on_the_score():
    def first_alone(view):
        return view.throughput[:, 0] / 50

    settings = agents.PPOSettings(
        **SMALL | {"steps": 1536, "n_envs": 16, "batch_size": 64},
        rollout_steps=8,
        policy="mlp",
        gamma=0,
        log_std_init=-0.5,
    )
    options = {
        "config": Config(n_ues=4, n_rf_chains=1, n_rbls=2, n_blocks=8),
        "controls": "weights",
    }
    with pytest.warns(UserWarning, match="--observation links"):
        progress = agents.train(settings, "run", reward=first_alone, **options)
    first, last = (each["score"] for each in progress["validations"])
    assert last < 0.9 * first  # It serves one UE at the others' cost, and validation sees that.
    network = make_network(
        settings,
        options["config"],
        None,
        Design(("weights",)),
        gym.make("mmwave_gym:MmWave-v0", **options).observation_space,
    )
    tensors = agents.runs.tensors.read_tensors(Path("run/checkpoint.safetensors"))[0]
    network.load_state_dict(
        {k.removeprefix("policy/network."): v for k, v in tensors.items() if "policy/network." in k}
    )
    seen = gym.make_vec("mmwave_gym:MmWave-v0", 32, **options).reset(seed=0)[0]
    weights = network(torch.from_numpy(seen)).mean(0)
    assert weights[0] > weights[1:].max() + 0.3
    assert evaluate("run", drops=1).policies["run"].method == {
        "controls": "weights"
    }  # It needs no trust.


@pytest.mark.parametrize(
    "algorithm",
    ["ppo --rollout-steps 8 --controls beams --controls margins", "dqn --learning-starts 8"],
)
def test_a_run_with_code_of_the_users_runs_none_unasked(algorithm, capsys, tmp_path, monkeypatch):
    assert command(f"train {algorithm} {FLAGS} {BRIEF} {OWN} --out run") == 0
    assert "evaluate heuristic run --trust-code" in capsys.readouterr().out
    Path("ran").unlink()
    resume = f"train {algorithm[:3]} --resume --out run --steps 128"
    for line in ("evaluate run --drops 1", "benchmark run --tasks sounding --drops 1", resume):
        assert command(line) == 2
        error = capsys.readouterr().err
        assert f"{tmp_path / 'mine.py'} for its observation" in error and "--trust-code" in error
    assert not Path("ran").exists()
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", ".*before any training")
        scores = scores_as_in_a_loop("run", trust_code=True)
    assert scores.method["observation"] == "mine.py:features"
    assert command(f"{resume} --controls weights --trust-code") == 2
    assert command(f"{resume} --trust-code") == 0
    assert json.loads(Path("run/progress.json").read_text())["step"] == 128
    with pytest.raises(ValueError, match="weights that its network does not have in this cell"):
        agents.load("run", CELL.replace(n_ues=5), trust_code=True)

    Path("elsewhere").mkdir()
    shutil.move("run", "elsewhere"), shutil.move("mine.py", "elsewhere/run")
    monkeypatch.chdir("elsewhere")
    Path("run/mine.py").write_text(CODE + "# edited\n")
    with pytest.warns(UserWarning, match="file of .*mine.py:.* has changed since run was trained"):
        scores_as_in_a_loop("run", trust_code=True)


def test_a_record_cannot_smuggle_code_in():
    agents.train(agents.PPOSettings(rollout_steps=8, **SMALL), "run", config=CELL)
    record = json.loads(Path("run/config.json").read_text())
    Path("run/config.json").write_text(json.dumps(record | {"observation": "mine.py:features"}))
    with pytest.raises(ValueError, match="damaged"):
        agents.load("run")
    assert not Path("ran").exists()


def test_objects_train_too_and_are_passed_again_to_load():
    def seen(view):
        return view.coefficient

    settings = agents.PPOSettings(rollout_steps=8, **SMALL)
    agents.train(settings, "run", config=CELL, observation=seen)
    with pytest.raises(ValueError, match=r"agents.load\(folder, observation=...\)"):
        evaluate("run", drops=1, trust_code=True)
    agent = agents.load("run", observation=seen)
    result = evaluate({"agent": agent, "entry": Entry("run", observation=seen)}, CELL, 1)
    assert {x.gm_mbps for x in result.policies.values()} == {loop(agent, CELL, 0, observation=seen)}


def test_a_script_that_is_run_for_its_function_trains_nothing_and_a_setting_is_missed():
    script = (
        "import agents, mmwave_gym\nGAIN = 1\ndef seen(view): return GAIN * view.weight\n"
        f"small = agents.PPOSettings(rollout_steps=8, **{SMALL})\n"
        "{}: GAIN = 2; agents.train(small, 'run', config={{'n_blocks': 4}}, observation=seen, "
        "overwrite=True)"
    )
    head, _, tail = script.rpartition("\n")
    Path("script.py").write_text(f"{head}\n{tail.format('if True')}")
    runpy.run_path("script.py", run_name="__main__")
    kept = Path("run/best.safetensors").stat()
    with pytest.raises(ValueError, match="starts training as soon as it is imported"):
        agents.load("run", trust_code=True)
    assert Path("run/best.safetensors").stat().st_mtime_ns == kept.st_mtime_ns
    Path("script.py").write_text(f"{head}\n{tail.format('if False')}")
    with pytest.warns(UserWarning) as said:
        agents.load("run", trust_code=True)
    assert "gives other numbers than when run was trained" in str(said[-1].message)


def test_an_error_in_a_users_function_has_its_traceback_and_costs_no_checkpoint(capsys):
    assert (
        command(f"train ppo --rollout-steps 8 {FLAGS} {BRIEF} --reward mine.py:calm --out run") == 0
    )
    kept = Path("run/checkpoint.safetensors").read_bytes()
    Path("fail").touch()
    assert command("train ppo --resume --out run --steps 128 --reward mine.py:calm") == 2
    error = capsys.readouterr().err
    assert 'mine.py", line 10, in calm' in error and "no-such-table.txt" in error
    assert Path("run/checkpoint.safetensors").read_bytes() == kept


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("dqn --controls beams weights", "Train PPO"),
        ("ppo --controls beam", "Did you mean 'beams'"),
        ("ppo --controls margins --observation links", "streams can fail"),
        ("ppo --network gone.py:Net", "no file gone.py"),
        ("ppo --reward mine.py:calm --objective gm", "Leave one out"),
        (
            "ppo --observation mine.py:features --network mine.py:Bare",
            "Bare must return (outputs, value)",
        ),
    ],
)
def test_bad_input_gets_one_line_and_no_run(capsys, flags, message):
    assert command(f"train {flags} {BRIEF} --out run") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("run").exists()


def test_other_policies_bring_their_controls_and_observation():
    def neediest(observation):
        return np.clip(-split_observation(observation).links.log_mean_rate, -1, 1)

    options = {"controls": ("weights",), "observation": "links"}
    model = PPO("MultiInputPolicy", agents.SB3VecEnv(2, config=CELL, **options), n_steps=32).learn(
        64
    )
    model.save("model")
    policies = {
        "rule": Entry(neediest, **options),
        "live": model,
        "zip": Entry("model.zip", **options),
    }
    with warnings.catch_warnings(action="error", category=UserWarning):
        rule, live, saved = evaluate(policies, CELL, 1).policies.values()
    assert rule.gm_mbps == loop(neediest, CELL, 0, **options) and rule.track == live.track == "open"
    true = loop(lambda seen: model.predict(seen, deterministic=True)[0], CELL, 0, **options)
    assert live.gm_mbps == saved.gm_mbps == true > 0
    with pytest.raises(ValueError, match="takes controls and observation too"):
        evaluate("model.zip", CELL, 1)
    with pytest.raises(ValueError, match="this is a scheduler"):
        evaluate(Entry("greedy", **options), CELL, 1)


@pytest.mark.parametrize("name", ["calm_reward", "belief_network", "residual_policy"])
def test_the_examples_train_and_are_scored(name, monkeypatch, capsys):
    path = ROOT / "examples" / f"{name}.py"
    monkeypatch.setattr(sys, "argv", [str(path), "--steps", "64", "--drops", "2"])
    runpy.run_path(str(path), run_name="__main__")
    assert "ratio to" in capsys.readouterr().out
