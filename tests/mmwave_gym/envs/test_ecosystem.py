"""Habits of the tools around Gymnasium: JSON specs, wrappers' options, long seeds and floats."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from mmwave_gym import ChannelSet, Config, seeds
from mmwave_lab import Result
from mmwave_lab.cli import main

from helpers import DATA

SCORES = "mmwave_gym:MmWave-v0"
CHANNELS = DATA / "channels-v1.npz"


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    "options",
    [
        {"config": Config(n_ues=5, precoder="none"), "n_rf_chains": 2},
        {"config": {"n_ues": 5.0}},
        {"n_ues": np.int64(3), "mcs_efficiencies": np.array([1, 2]), "mcs_thresholds_db": range(2)},
        {"channels": CHANNELS, "split": "test", "config": {"n_rf_chains": 1}},
        {"channels": CHANNELS, "config": ChannelSet.load(CHANNELS).config(window=3)},
    ],
)
def test_an_env_comes_back_from_its_json_spec(make, options):
    if make is gym.make_vec:
        options = options | {"num_envs": 2, "autoreset_mode": AutoresetMode.SAME_STEP}
    env = make(SCORES, **options)
    twin = make(EnvSpec.from_json(env.spec.to_json()))
    assert twin.unwrapped.config == env.unwrapped.config != Config()
    assert twin.metadata == env.metadata
    assert np.array_equal(twin.reset(seed=1)[0], env.reset(seed=1)[0])


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_options_of_wrappers_pass_and_ours_do_not(make):
    env = make(SCORES)
    theirs = {"minari_autoseed": False, "low": 0, "reset_state": 1, "task": 2, 3: 4}
    assert np.array_equal(env.reset(seed=1, options=theirs)[0], env.reset(seed=1)[0])
    for name in ("n_ues", "n_rf_chain", "split"):
        with pytest.raises(ValueError, match=f"no option '{name}'.* fixed"):
            env.reset(options={name: 3})


def test_a_time_limit_past_the_drop_names_n_blocks():
    with pytest.warns(UserWarning, match="n_blocks=100 steps.*pass n_blocks=300"):
        gym.make_vec(SCORES, max_episode_steps=300)
    with warnings.catch_warnings(action="error"):
        gym.make_vec(SCORES, max_episode_steps=300, n_blocks=300)


def test_a_seed_of_any_size_gives_a_training_drop_of_its_own():
    env, drops = gym.make(SCORES).unwrapped, []
    for seed in (2**64, 2**70, 2**70 + 1, 2**127 + 2**70):
        first = env.reset(seed=seed)[0]
        drops.append(int(env._cells.seeds[0]))
        assert drops[-1] in seeds.TRAINING
        assert np.array_equal(first, env.reset(seed=drops[-1])[0])
        assert np.array_equal(first, env.reset(seed=seed)[0])
    assert len(set(drops)) == 4
    env.reset(seed=2**64 - 1)
    assert env._cells.seeds[0] == 2**64 - 1
    native, synced = (
        gym.make_vec(SCORES, 3, vectorization_mode=mode) for mode in ("vector_entry_point", "sync")
    )
    for seed in (2**64 - 2, None, [2**70, 5, 2**100], None):
        assert np.array_equal(native.reset(seed=seed)[0], synced.reset(seed=seed)[0])


def test_the_sb3_adapter_takes_a_seed_of_any_size():
    from agents import SB3VecEnv

    envs = SB3VecEnv(2)
    assert envs.seed(2**70) == envs.seed(2**70) != envs.seed(2**71)
    assert all(seed in seeds.TRAINING for seed in envs.seed(2**70))


def test_whole_floats_are_integers_in_files_and_flags(tmp_path, capsys):
    cell, result = tmp_path / "cell.json", tmp_path / "result.json"
    cell.write_text(json.dumps({"n_ues": 6.0}))
    flags = ["--config", str(cell), "--n-blocks", "1e1", "--drops", "2.0", "--jobs", "1.0"]
    assert main(["evaluate", "heuristic", *flags, "--json", str(result)]) == 0
    assert '"n_ues": 6,' in result.read_text()
    saved = Result.load(result)
    assert (saved.config, saved.seeds) == (Config(n_ues=6, n_blocks=10), [0, 1])
    for wrong in ("6.5", "nan", "1e400", "1e17"):
        assert main(["evaluate", "--n-ues", wrong]) == 2
        assert f"'{wrong}' is not a whole number" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "length"), [({}, 100), ({"n_blocks": 7}, 7), ({"max_episode_steps": 5}, 5)]
)
def test_wrappers_find_the_episodes_length_in_the_spec(options, length):
    env = gym.wrappers.TimeAwareObservation(gym.make(SCORES, **options), normalize_time=True)
    env.reset(seed=0)
    steps = [env.step(env.action_space.sample()) for _ in range(length)]
    assert steps[-1][0][-1] == 1 and [step[3] for step in steps] == [False] * (length - 1) + [True]
