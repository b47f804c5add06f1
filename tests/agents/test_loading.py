"""Loading agents: the shipped ones, a run of format 1, and files that are damaged or newer."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import agents
from agents import runs
from agents.validation import Validation
from mmwave_gym import Config
from mmwave_gym.checks import InputError

from helpers import DATA

SAMPLE = DATA / "run-v1"


@pytest.fixture
def run(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "run"))


def test_a_run_of_format_1_plays_as_it_did_and_resumes(run):
    config = agents.trained_config(run)
    assert (config.n_ues, config.n_rf_chains) == (5, 2)
    settings = runs.Run.read(run).settings
    before = json.loads((run / "progress.json").read_text())
    score = Validation(config, None, settings.validation_drops, False).score(agents.load(run))
    assert score["gm_mbps"] == pytest.approx(before["best"]["gm_mbps"], rel=1e-3)
    longer = type(settings)(**vars(settings) | {"steps": settings.steps + 1})
    after = agents.train(longer, run, config=config, resume=True)
    assert after["validations"][:-1] == before["validations"]


@pytest.mark.parametrize("name", agents.PRETRAINED)
@pytest.mark.parametrize(("precoder", "least"), [("zf", 1.005), ("none", 1.05)])
def test_shipped_agents_are_small_and_beat_the_heuristic(name, precoder, least):
    folder = runs.shipped_folder(name, precoder)
    assert sum(path.stat().st_size for path in folder.iterdir()) < 200_000
    assert agents.trained_config(folder) == Config(precoder=precoder)
    for config in Config(precoder=precoder), Config(precoder=precoder, n_ues=20, n_rf_chains=8):
        agent = agents.load(name.upper(), config)
        assert agent.discrete == name.endswith("dqn")
        assert Validation(config, None, 24, agent.discrete).score(agent)["ratio"] > least


@pytest.mark.parametrize("name", agents.PRETRAINED)
@pytest.mark.parametrize(
    "fields",
    [{"n_ues": 1}, {"n_ues": 3, "n_rf_chains": 8}, {"beam_pairs": 2, "n_bs_beams": 13}],
)
def test_shipped_agents_play_any_cell_also_in_a_worker(name, fields):
    config = Config(n_blocks=50, **fields)
    agent = pickle.loads(pickle.dumps(agents.load(name, config)))
    assert Validation(config, None, 4, agent.discrete).score(agent)["ratio"] > 0.95


def edit(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new))


def flip_last_byte(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("config.json", Path.unlink, "not a run folder"),
        ("config.json", lambda p: p.write_text("{"), "damaged"),
        ("config.json", lambda p: p.write_text("[]"), "damaged"),
        ("config.json", lambda p: p.write_text('{"format_version": 1}'), "damaged"),
        ("config.json", lambda p: edit(p, b'version": 1', b'version": 9'), "Upgrade"),
        ("config.json", lambda p: edit(p, b'"n_ues": 5', b'"n_ues": 0'), "damaged: n_ues"),
        ("config.json", lambda p: edit(p, b'"width": 8', b'"width": 6'), "damaged"),
        ("best.safetensors", Path.unlink, "missing"),
        ("best.safetensors", lambda p: p.write_bytes(b""), "damaged"),
        ("best.safetensors", lambda p: p.write_bytes(p.read_bytes()[:-9]), "damaged"),
        ("best.safetensors", flip_last_byte, "checksum"),
        ("best.safetensors", lambda p: edit(p, b"mmwave_gym", b"other_tool"), "damaged"),
        ("best.safetensors", lambda p: edit(p, b'version\\": 1', b'version\\": 9'), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(run, name, damage, message):
    damage(run / name)
    with pytest.raises(InputError, match=message):
        agents.load(run)


def test_a_pickle_in_place_of_the_weights_is_not_run(run):
    class Trap:
        def __reduce__(self):
            return Path.touch, (run / "ran",)

    (run / "best.safetensors").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="damaged"):
        agents.load(run)
    assert not (run / "ran").exists()


def test_wrong_names():
    with pytest.raises(InputError, match="Did you mean 'pretrained-ppo'"):
        agents.load("pretrained-po")
    with pytest.raises(InputError, match="does not exist"):
        agents.trained_config("no/such/run")
    with pytest.raises(InputError, match="is a file"):
        agents.trained_config(SAMPLE / "config.json")
    with pytest.raises(InputError, match="must be a path"):
        agents.load(3)
    with pytest.raises(InputError, match="Config"):
        agents.load(SAMPLE, {"n_ues": 3})


def test_scores_stay_in_the_box_on_extreme_observations():
    scores = agents.load(SAMPLE).act(np.array([[-5.0], [0.0], [5.0]]).repeat(65, axis=1))
    assert scores.dtype == np.float32 and (np.abs(scores) <= 1).all()


def test_without_torch_a_run_can_be_read_and_the_rest_names_the_extra(tmp_path):
    script = f"""
import sys
import agents
agents.find_spec = lambda library: None if library == "torch" else library
from mmwave_lab.cli import main
assert agents.trained_config({str(SAMPLE)!r}).n_ues == 5
assert "numba" not in sys.modules
assert main(["train", "ppo", "--out", {str(tmp_path / "run")!r}]) == 2
assert "torch" not in sys.modules
agents.load("pretrained-ppo")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.count("Agents need torch. Install the [train] extra") == 2
    assert not any(tmp_path.iterdir())
