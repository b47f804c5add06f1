"""The six tasks as environments, their fields and their wide observation."""

import copy
import pickle
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from mmwave_gym import TASKS, ChannelSet, Config, import_channels, split_observation
from mmwave_gym.envs.observations.layout import Layout

from helpers import DATA
from helpers.blocks import channel_set, complex_normal
from helpers.tours import tour
from oracles import ideal as oracle

NAMES = dict(
    zip(
        TASKS,
        ["", "-NoPrecoder", "-Crowded", "-Walking", "-Sounding", "-XR", "-Dense", "-Headset"],
        strict=True,
    )
)
IDS = [f"mmwave_gym:MmWave{kind}{name}-v0" for name in NAMES.values() for kind in ("", "Discrete")]
NATIVE = {"layout": "plain", "scale": "snr"}
pytestmark = pytest.mark.filterwarnings("error")


def test_each_id_is_its_task_and_fields_go_on_top():
    for task, name in NAMES.items():
        env = gym.make(f"mmwave_gym:MmWave{name}-v0", window=7)
        assert env.unwrapped.config == TASKS[task].replace(window=7)
        assert (
            gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.config == env.unwrapped.config
        )
    assert TASKS["paper"] == Config()
    assert TASKS["sounding"] == TASKS["walking"].replace(sounding="in-use")
    with pytest.raises(TypeError):
        TASKS["mine"] = Config()


@pytest.mark.parametrize("name", IDS)
def test_gymnasiums_checker_passes(name):
    check_env(gym.make(name).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_env_equals_sync_vector_env(name, mode):
    native = gym.make_vec(name, 3, autoreset_mode=mode, n_blocks=4, n_threads=2)
    reference = SyncVectorEnv([lambda: gym.make(name, n_blocks=4)] * 3, autoreset_mode=mode)
    assert not isinstance(native, SyncVectorEnv)
    assert data_equivalence(tour(native), tour(reference), exact=True)


@pytest.mark.parametrize("name", IDS[::2])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically(name, clone):
    env = gym.make(name, n_blocks=12)
    env.reset(seed=1)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(12)]
    for action in actions[:5]:
        env.step(action)
    ends = [[*map(each.step, actions[5:]), each.reset()] for each in (clone(env), env)]
    assert data_equivalence(*ends, exact=True)


def test_no_size_fits_both_layouts():
    for n_slots in range(1, 1025):
        assert Layout.of_size(n_slots * (8 + n_slots)) == (n_slots, False)
        assert Layout.of_size(n_slots * (16 + n_slots) + 2) == (n_slots, True)
    assert Layout.of_size(2) is None


def test_a_rule_runs_on_both_layouts():
    for name in ("mmwave_gym:MmWave-v0", "mmwave_gym:MmWave-Walking-v0"):
        seen = split_observation(gym.make_vec(name, 2).reset(seed=0)[0])
        assert len(seen) == 9 and seen[-1] is seen.leakage
        assert seen.chosen_last.shape == seen.in_use.shape and seen.busy.shape == (2,)
        assert pickle.loads(pickle.dumps(seen)).margin.max() == seen.margin.max()
    assert gym.make("mmwave_gym:MmWave-v0", priority="whole-drop").observation_space.shape == (180,)


def test_the_wide_observation_holds_what_its_names_say():
    env = gym.make("mmwave_gym:MmWave-Sounding-v0", traffic="xr", load_mbps=60, beam_pairs=2)
    config, recent = env.unwrapped.config, np.zeros(10)
    env.reset(seed=2)
    env.action_space.seed(0)
    for _ in range(15):
        action = env.action_space.sample()
        observation, *_, info = env.step(action)
        share = info["failures"] / np.maximum(info["streams"], 1)
        recent = np.where(info["streams"], 0.7 * recent + 0.3 * share, recent)
    block, seen = env.unwrapped.mega_block(), split_observation(observation)
    found, n_beams = oracle.coefficients(block, config), len(block.beam_gram)
    on_beam = block.beam_of[:, None] == np.arange(n_beams)
    worth = found.link.sum(axis=0) + 1e-12 * (block.backlog_mbit[block.ue_of] > 0)
    link = np.where(on_beam, worth[:, None], -1).argmax(axis=0)
    ue, alone = block.ue_of[link], oracle.mcs_rate(oracle.own_gain(block), config).sum(axis=0)[link]
    expected = {
        "log_coefficient": np.log1p(found.beam) / 2,
        "rate_alone": np.log1p(alone / block.average_rate[ue]) / 2,
        "report_age": np.log1p(block.report_age) / 2,
        "chosen_last": np.isin(range(n_beams), oracle.top_beams(action, block, config)),
        "margin": info["margin_db"][ue] / 10,
        "failures": recent[ue],
        "mean_snr": np.log1p(block.mean_gain[link, range(n_beams)]) / 5,
        "backlog": np.log1p(4 * block.backlog_mbit[ue] / 0.005 / np.maximum(alone, 1e-9)) / 2,
        "waited": block.waited[ue] / 3,
        "beam_backlog": np.log1p(block.backlog_mbit[block.ue_of] @ on_beam / 0.25) / 2,
    }
    for name, values in expected.items():
        assert np.ptp(values + 0.0) > 0, name
        padded = np.r_[np.minimum(values, 5), np.zeros(config.n_slots - n_beams)]
        np.testing.assert_allclose(getattr(seen, name), padded, atol=1e-6, err_msg=name)
    assert seen.busy == pytest.approx(np.mean(block.backlog_mbit > 0))
    assert seen.cell_failures == pytest.approx(info["failures"].sum() / info["streams"].sum())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sounding": "in-use"}, "report_delay must be at least 1"),
        (
            {"reward": "on-time", "priority": "oldest"},
            "reward='on-time' and priority='oldest'.*traffic",
        ),
        ({"traffic": "xr", "n_blocks": 2}, "deadline_ms must be at most the drop's 10 ms"),
        ({"traffic": "xr", "deadline_ms": 4.9}, "deadline_ms must be a number from 5"),
        ({"traffic": "ftp", "file_mbit": 1e-5}, "at most 10,000 packets.*load_mbps / file_mbit"),
        ({"report_delay": 1001}, "report_delay must be an integer from 0 to 1,000"),
        ({"task": "walkin"}, "Did you mean 'walking'"),
        ({"task": "xr", "config": Config()}, "would erase the task xr"),
        ({"task": "xr", "config": Config().to_dict()}, "would erase the task xr"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        gym.make("mmwave_gym:MmWave-v0", **fields)


@pytest.mark.parametrize(
    "name",
    ["speed_kmh", "target_error_rate", "load_mbps", "frame_rate_hz", "file_mbit", "deadline_ms"],
)
def test_a_field_that_can_do_nothing_draws_a_warning(name):
    with pytest.warns(UserWarning, match=f"{name}=.* does nothing without"):
        Config(**{name: 2 * getattr(Config, name)})


def test_imported_channels_take_the_place_of_a_tasks_fading():
    links = {"beam_of": np.arange(3), "ue_of": np.arange(3), "beam_gram": np.eye(3)}
    channel = 10 * complex_normal(np.random.default_rng(0), 5, 2, 3, 3)
    given = {"channels": channel_set(SimpleNamespace(channel=channel, **links)), "split": "all"}
    env = gym.make("mmwave_gym:MmWave-Sounding-v0", **given).unwrapped
    assert (env.config.fading, env.config.sounding) == ("phases", "in-use")
    reports = [(env.reset(seed=seed), env.mega_block().report)[1] for seed in (0, 0, 1)]
    assert (reports[0] == reports[1]).all() and (reports[0] != reports[2]).all()
    with pytest.warns(UserWarning, match="has 16 UEs, but will use these channels' 3"):
        gym.make("mmwave_gym:MmWave-XR-v0", **given)
    with pytest.raises(ValueError, match="fading cannot be 'doppler' with imported channels"):
        gym.make("mmwave_gym:MmWave-Walking-v0", fading="doppler", **given)
    with pytest.raises(ValueError, match="divide_by_paths cannot be True"):
        import_channels(np.ones((1, 2, 1, 1, 1, 1)), **NATIVE, divide_by_paths=True)


def test_channels_of_the_first_format_run_every_task():
    channels = ChannelSet.load(DATA / "channels-v1.npz")
    for task in TASKS.keys() - {"dense"}:
        with warnings.catch_warnings(action="ignore"):
            short = {"deadline_ms": 5} if task == "xr" else {}
            env = gym.make("mmwave_gym:MmWave-v0", task=task, channels=channels, **short)
        env.reset(seed=0)
        assert env.step(env.action_space.sample())[0] in env.observation_space
