"""Evolution strategies."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from agents import ESSettings
from agents.es import weigh_changes
from mmwave_gym import TASKS, Config
from mmwave_gym.controls import CONTROLS
from mmwave_lab import evaluate
from mmwave_lab.cli import main

from helpers import DATA

CELL = Config(n_ues=4, n_rf_chains=2, n_rbls=2, n_blocks=5)
SMALL = ESSettings(steps=60, n_envs=4, validation_drops=2, validate_every=20, width=4)
pytestmark = pytest.mark.filterwarnings("ignore:.*before any training")


class Linear(torch.nn.Module):
    def __init__(self, observation_space, action_space):
        super().__init__()
        self.layer = torch.nn.Linear(observation_space.shape[0], action_space.shape[0])
        self.frozen = torch.nn.Parameter(torch.ones(()), requires_grad=False)

    def forward(self, seen):
        return self.layer(seen) * self.frozen, seen[:, 0]


class Branching(Linear):
    def forward(self, seen):
        return super().forward(seen if seen.sum() < 1e9 else -seen)


def weights(run, **options):
    return agents.load(run, which="last", **options).module.state_dict()


def test_the_weighed_changes_point_up_the_slope_in_any_unit():
    generator = np.random.default_rng(0)
    slope, changes = generator.normal(size=5), generator.normal(size=(400, 5))
    luck = 100 * generator.normal(size=400)
    added, taken_off = luck + changes @ slope, luck - changes @ slope
    added[0] = 1e12
    votes = weigh_changes(added, taken_off)
    step = votes @ changes
    assert step @ slope > 0.97 * np.linalg.norm(step) * np.linalg.norm(slope)
    assert np.allclose(weigh_changes(1e-9 * added, 1e-9 * taken_off), votes)
    assert not weigh_changes(luck, luck).any()


def test_both_sides_of_a_pair_play_the_same_drop(tmp_path):
    """With no change to speak of, they then tie, and no weight moves."""
    settings = replace(SMALL, noise=1e-9, policy="mlp", learning_rate=1.0, objective="env")
    agents.train(settings, tmp_path / "a", config=CELL)
    agents.train(replace(settings, learning_rate=0.0), tmp_path / "b", config=CELL)
    torch.testing.assert_close(weights(tmp_path / "a"), weights(tmp_path / "b"))


def test_it_learns_a_reward_that_comes_only_at_the_end(tmp_path):
    def at_the_end(view):
        return -view.radiated * (view.index == 5)

    settings = replace(SMALL, steps=1600, n_envs=16, validate_every=1600, learning_rate=0.1)
    options = {"controls": ("beams", "backoff"), "observation": "links", "reward": at_the_end}
    first, last = agents.train(settings, tmp_path, config=CELL, **options)["validations"]
    assert first["reward"] < -0.9 and last["reward"] > -0.2


def test_a_users_network_gives_the_same_whether_or_not_it_can_be_batched(tmp_path):
    for name, network in ("a", Linear), ("b", Branching):
        agents.train(SMALL, tmp_path / name, config=CELL, network=network)
    agents.train(replace(SMALL, learning_rate=0.0), tmp_path / "c", config=CELL, network=Linear)
    found, untrained = (weights(tmp_path / name, network=Linear) for name in "ac")
    torch.testing.assert_close(found, weights(tmp_path / "b", network=Branching))
    assert found["body.frozen"] == 1
    assert not torch.equal(found["body.layer.bias"], untrained["body.layer.bias"])


@pytest.mark.parametrize(
    "options",
    [
        {"config": CELL},
        {"channels": DATA / "channels-v1.npz"},
        {"config": TASKS["dense"].replace(n_sites=3, n_ues=3, n_rbls=2, n_blocks=5), "open": True},
        {
            "config": TASKS["headset"].replace(n_ues=4, n_rbls=2, n_blocks=8),
            "controls": CONTROLS,
            "observation": "channel",
        },
    ],
    ids=["slots", "imported", "sites", "every control"],
)
def test_a_run_repeats_resumes_and_plays_as_it_was_validated(options, tmp_path):
    first = agents.train(SMALL, tmp_path / "a", **options)
    assert agents.train(SMALL, tmp_path / "b", **options)["validations"] == first["validations"]
    longer = replace(SMALL, steps=first["step"] + 1)
    after = agents.train(longer, tmp_path / "a", resume=True, **options)
    assert after["validations"][:-1] == first["validations"] and after["step"] > first["step"]
    drops = 1 if "channels" in options else 2
    result = evaluate({"a": tmp_path / "a"}, drops=drops, split="validation")
    if "channels" not in options:
        assert result.policies["a"].score == pytest.approx(after["best"]["score"])
        assert result.ratios["a"].value == pytest.approx(after["best"]["ratio"])


def test_the_command_logs_and_goes_on_from_ppo(tmp_path, capsys):
    flags = "--task xr --n-ues 4 --n-rbls 2 --n-blocks 8 --open --steps 64 --n-envs 4"
    flags = [*flags.split(), "--validation-drops", "2", "--keep", "last", "--out"]
    assert not main(["train", "ppo", *flags, str(tmp_path / "ppo")])
    assert not main(["train", "es", "--init", str(tmp_path / "ppo"), *flags, str(tmp_path / "es")])
    ppo, es = (json.loads((tmp_path / x / "progress.json").read_text()) for x in ("ppo", "es"))
    assert es["validations"][0] == ppo["best"] | {"step": 0}
    tags = EventAccumulator(str(tmp_path / "es")).Reload().Tags()["scalars"]
    assert {"rollout/fitness", "validation/score"} <= set(tags)
    assert main(["train", "es", "--gamma", "0.5"]) == 2 and "--gamma" in capsys.readouterr().err
