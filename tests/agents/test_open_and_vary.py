"""The open recipes, and training in a grid of cells."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import agents
from agents import DQNSettings, ESSettings, PPOSettings, recipes
from agents.learner import InTurns
from agents.runs import Run
from agents.runs.shipped import OPEN_2, OPEN_2_TASKS, shipped_folder
from mmwave_gym import TASKS, Config
from mmwave_gym.controls import ActionLayout
from mmwave_lab import Entry, evaluate
from mmwave_lab.cli import main

from helpers import DATA

SIZES = {"n_ues": 4, "n_rf_chains": 2, "n_rbls": 2, "n_blocks": 8}
SMALL = {"steps": 64, "n_envs": 4, "validation_drops": 4, "width": 4}
PPO = PPOSettings(**SMALL, rollout_steps=8, batch_size=16)
FLAGS = "--n-ues 4 --n-rbls 2 --n-blocks 8 --steps 64 --n-envs 4 --validation-drops 2 --out run"
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*before any training"),
    pytest.mark.usefixtures("in_a_new_folder"),
]


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("kind", [PPOSettings, DQNSettings, ESSettings])
def test_every_task_has_a_recipe_that_fits_it(task, kind):
    recipe = recipes.recipe_for(kind.algorithm, TASKS[task])
    cell = TASKS[task].replace(**recipe.layers)
    assert cell.method_beside(TASKS[task]) == recipe.layers
    assert ActionLayout(recipe.controls, cell).size and kind.for_task(task, open=True)


@pytest.mark.parametrize("task", OPEN_2_TASKS)
def test_a_shipped_agent_is_what_its_recipe_gives(task):
    run = Run.read(shipped_folder(OPEN_2, task))
    recipe = recipes.recipe_for(run.settings.algorithm, TASKS[task])
    assert (run.bare_config, run.controls, run.layers) == (TASKS[task], *recipe[:2])
    settings = run.settings.for_task(task, open=True, seed=run.settings.seed, policy="staged")
    assert replace(settings, objective=run.settings.objective) == run.settings


def test_where_there_is_no_second_open_agent_the_error_names_the_first(capsys):
    for name in OPEN_2, "heuristic+open-2":
        assert main(["evaluate", name, "--task", "crowded"]) == 2
        assert "Take pretrained-open." in capsys.readouterr().err


@pytest.mark.filterwarnings("error:.*was trained with")
def test_an_open_run_brings_its_layers_and_leaves_the_heuristic_the_tasks():
    agents.train(PPO, "run", task="xr", config=SIZES, open=True)
    cell, layers = TASKS["xr"].replace(**SIZES), {"user_selection": "greedy", "power": "mcs"}
    alone, named = evaluate("run", drops=2), evaluate("run", SIZES, 2, task="xr")
    assert alone.config == named.config == cell and alone.ratios == named.ratios
    assert alone.policies["run"].method.items() >= layers.items()
    assert agents.load("run", cell).env_options.items() >= layers.items()
    assert (
        evaluate({"a": Entry("run", power="equal")}, drops=1).policies["a"].method["power"]
        == "equal"
    )


def test_what_a_user_chose_goes_on_top_of_the_recipe(capsys):
    line = f"train ppo --task headset --open --prediction-order 0 --controls weights {FLAGS}"
    assert not main([*line.split(), "--gamma", "0.3"])
    assert not main(["train", "ppo", "--resume", "--open", "--out", "run", "--steps", "200"])
    run = Run.read("run")
    assert (run.config.prediction_order, run.config.link_adaptation) == (0, "expected-rate")
    assert (run.controls, run.settings.gamma, run.settings.start) == (("weights",), 0.3, "sticky")
    agents.train(PPO, "whole", config=Config(**SIZES, power="equal"), open=True)
    assert Run.read("whole").layers == {"user_selection": "greedy", "priority": "forecast"}


@pytest.mark.filterwarnings("ignore:.*the reward counting")
@pytest.mark.parametrize(
    "settings",
    [PPO, ESSettings(**SMALL), DQNSettings(**SMALL, learning_starts=8, batch_size=8)],
    ids=["ppo", "es", "dqn"],
)
def test_one_agent_trains_in_every_cell_in_equal_shares(settings, monkeypatch):
    monkeypatch.setattr(InTurns, "TURN_STEPS", 32)
    played = Counter()

    def counting(view):
        if len(view.index) == 4:  # Validation has one drop for each cell.
            played[view.config.n_ues, view.config.n_rf_chains] += 4
        return view.gm_reward

    options = {"config": SIZES, "reward": counting, "observation": "links", "keep": "last"}
    grid = {"n_ues": [3, 6], "n_rf_chains": (1, 2)}
    progress = agents.train(replace(settings, steps=256), "run", vary=grid, **options)
    assert len(played) == 4 and len(set(played.values())) == 1 and progress["step"] == 256
    assert agents.trained_config("run") == Config(**SIZES)
    ratios = [
        evaluate("run", {"n_ues": u, "n_rf_chains": k}, 1, split="validation").ratios["run"].value
        for u in (3, 6)
        for k in (1, 2)
    ]
    assert progress["best"]["ratios"] == pytest.approx(ratios)
    assert progress["best"]["score"] == pytest.approx(np.mean(ratios))
    longer = replace(settings, steps=300)
    with pytest.raises(ValueError, match="trained with vary"):
        agents.train(longer, "run", resume=True, vary={"n_ues": [3]}, **options)
    assert len(agents.train(longer, "run", resume=True, **options)["best"]["ratios"]) == 4


def test_what_is_learnt_in_one_cell_is_handed_to_the_next(monkeypatch):
    """Only the first cell gives a reward, and the run ends in the second."""
    monkeypatch.setattr(InTurns, "TURN_STEPS", 1)

    def thrift(view):
        return -view.radiated * (view.config.n_ues == 3)

    settings = ESSettings(steps=2560, n_envs=16, validation_drops=2, learning_rate=0.15)
    options = {"controls": ("beams", "backoff"), "observation": "links", "reward": thrift}
    progress = agents.train(settings, "run", config=SIZES, vary={"n_ues": [3, 4]}, **options)
    first, last = (each["reward"] for each in progress["validations"])
    assert last > 0.3 * first


def test_a_coarse_run_trains_on_the_same_band_and_is_validated_on_the_cell_itself():
    cells = set()

    def noting(view):
        cells.add(view.config)
        return view.gm_reward

    cell = Config(n_ues=3, n_blocks=60)
    settings = ESSettings(**SMALL, coarse=True)
    progress = agents.train(settings, "run", config=cell, observation="links", reward=noting)
    (coarse,) = cells - {cell}
    assert (coarse.n_rbls, coarse.n_blocks, coarse.rbl_spacing_mhz) == (8, 50, pytest.approx(12.5))
    assert coarse.rbl_bandwidth_mhz * 8 == pytest.approx(cell.rbl_bandwidth_mhz * cell.n_rbls)
    result = evaluate("run", drops=4, split="validation")
    assert result.config == cell
    assert result.policies["run"].score == pytest.approx(progress["best"]["score"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary n_ue=3,4", "Did you mean 'n_ues'"),
        ("--vary n_ues=3,3", "different values"),
        ("--vary n_ues=3,0", "n_ues must be"),
        ("--vary n_ues", "FIELD=A,B,C"),
        ("--vary n_ues=3 --vary n-ues=4", "a field of its own"),
        ("--vary n_ues=3,4 --policy mlp", "other weights with n_ues=3"),
        (f"--coarse --channels {DATA / 'channels-v1.npz'}", "--no-coarse"),
        (f"--vary n_ues=2,3 --channels {DATA / 'channels-v1.npz'}", "n_ues"),
    ],
)
def test_a_bad_grid_gets_one_line_and_no_run(flags, message, capsys):
    assert main(["train", "ppo", *flags.split(), "--steps", "1", "--out", "run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("run").exists()
