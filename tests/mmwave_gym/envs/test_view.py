"""The view, the observations that are built on it, and a user's own observation and reward."""

import copy
import dataclasses
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import agents
from agents.sb3.objective import Objective
from mmwave_gym import TASKS, ChannelSet, MegaBlock, split_observation
from mmwave_gym.envs.view import View

from helpers import DATA, ROOT
from helpers.blocks import channel_set
from helpers.episodes import true_drop
from helpers.tours import same, tour
from oracles import ideal as oracle

ENV = "mmwave_gym:MmWave-v0"
PARTS = [name for name in dir(View) if not name.startswith("_") and name != "config"]
BUSY = {"task": "sounding", "traffic": "xr", "beam_pairs": 2, "n_ues": 5, "n_rbls": 10}
CODE = """
import numpy as np

def features(view):
    return np.log1p(abs(view.channel) ** 2).mean(axis=1)

def parts(view):
    return {"time": view.index, "chosen": view.chosen, "channel": features(view)}

def calm(view):
    return view.reward - 0.05 * (view.chosen & ~view.chosen_before).sum(axis=1)
"""


@pytest.fixture(autouse=True)
def with_own_code(in_a_new_folder):
    Path("mine.py").write_text(CODE)


def everything(view):
    return {name: getattr(view, name) for name in PARTS}


def after_steps(env, n_steps, seed=2):
    env.action_space.seed(0)
    return [env.reset(seed=seed), *(env.step(env.action_space.sample()) for _ in range(n_steps))]


@pytest.mark.parametrize("options", [{}, {"task": "no-precoder", "margin_db": 2}, BUSY], ids=str)
def test_the_view_holds_the_mega_block_and_the_last_step(options):
    env, envs = gym.make(ENV, **options).unwrapped, gym.make_vec(ENV, 3, **options)
    env.reset(seed=5), envs.reset(seed=4)
    before = np.zeros(env.config.n_slots, bool)
    for action in np.random.default_rng(0).random((6, env.config.n_slots)):
        observation, reward, *_, info = env.step(action)
        envs.step(np.tile(action, (3, 1)))
        view, block = env.view(), env.mega_block()
        assert same(everything(view), {k: v[1:2] for k, v in everything(envs.view()).items()})
        names = [item.name for item in dataclasses.fields(MegaBlock) if item.name[0] != "_"]
        for name in (
            *names,
            "report",
            "report_age",
            "margin_db",
            "weight",
            "backlog_mbit",
            "waited",
        ):
            found, true = getattr(view, name)[0], np.asarray(getattr(block, name))
            padding = [(0, a - b) for a, b in zip(found.shape, true.shape, strict=True)]
            np.testing.assert_allclose(
                found, np.pad(true, padding) if padding else true, 1e-6, err_msg=name
            )
        for name in info.keys() & {*PARTS}:
            assert np.array_equal(getattr(view, name)[0], info[name]), name
        n_beams, worth = len(block.beam_gram), oracle.coefficients(block, env.config)
        assert view.coefficient[0, :n_beams] == pytest.approx(worth.beam)
        assert view.link_coefficient[0] == pytest.approx(worth.link)
        assert view.in_use[0].sum() == n_beams and view.channel.dtype == np.complex64
        assert np.array_equal(
            np.flatnonzero(info["beams"]), oracle.top_beams(action, block, env.config)
        )
        assert same([view.chosen[0], view.chosen_before[0]], [info["beams"], before])
        assert same([view.observation[0], view.reward.item()], [observation, reward])
        assert (
            np.array_equal(view.streams > 0, view.throughput > 0)
            or view.failures.any()
            or env.config.has_traffic
        )
        assert ((view.oldest_mbit > 0) == (view.waited > 0)).all()
        assert (view.oldest_mbit <= view.backlog_mbit).all()
        before = info["beams"]


def test_the_view_shows_neither_the_truth_nor_the_future():
    config = TASKS["sounding"].replace(n_ues=6, n_rbls=4, n_blocks=6, n_rf_chains=2)
    drop, seen = true_drop(config, 0, []), []
    for hidden in (1, 0.3j, 7):
        changed = copy.deepcopy(drop)
        changed.channel[3:] *= (
            hidden  # The present block, whose report comes late, and all after it.
        )
        changed.channel[1:, ..., 2:] *= hidden  # The beams that are not sounded.
        options = {"channels": channel_set(changed), "split": "all", "observation": "channel"}
        env = gym.make(ENV, task="sounding", n_rf_chains=2, **options).unwrapped
        env.reset(seed=0)
        scores = -np.arange(env.config.n_slots)
        observation = [env.step(scores) for _ in range(3)][-1][0]
        seen.append(([everything(env.view()), observation], env.step(scores)[-1]["throughput"]))
    assert same(seen[0][0], seen[1][0]) and same(seen[0][0], seen[2][0])
    assert not np.array_equal(seen[0][1], seen[1][1])  # The change was real.


def test_a_view_is_a_copy_and_never_that_of_another_block():
    env = gym.make(ENV, **BUSY).unwrapped
    after_steps(env, 3)
    twin, unread, read = copy.deepcopy(env), env.view(), env.view()
    kept = copy.deepcopy(everything(read))
    for array in everything(env.view()).values():
        array[...] = 77
    action = env.action_space.sample()
    assert same(env.step(action), twin.step(action))
    assert same(everything(env.view()), everything(twin.view())) and same(everything(read), kept)
    for name in PARTS:
        with pytest.raises(RuntimeError, match=f"view.{name} is read too late"):
            getattr(unread, name)


@pytest.mark.parametrize("options", [{"n_rbls": 5}, BUSY], ids=str)
def test_the_links_rows_and_the_scaled_channel_are_as_documented(options):
    env = gym.make(ENV, observation="channel", **options).unwrapped
    observation, view = after_steps(env, 7)[-1][0], env.view()
    seen, config = split_observation(observation), env.config
    v = {name: each[0] for name, each in everything(view).items()}
    ue, slot, links = v["ue_of"], v["beam_of"], np.arange(config.n_links)
    gain, own = abs(v["channel"][:, links, slot]) ** 2, slot[:, None] == np.arange(config.n_slots)
    alone, weight = oracle.mcs_rate(gain, config).sum(axis=0), v["weight"][ue]
    total, queued = v["link_coefficient"].sum(axis=0), config.has_traffic
    expected = {
        "has_data": weight > 0,
        "log_weight": np.log(np.where(weight > 0, weight / weight.max(), 1)) / 2,
        "relative_coefficient": total / total.max(),
        "rate_alone": np.log1p(alone / 50) / 2,
        "log_average_rate": np.log(v["average_rate"][ue] / 50) / 2,
        "log_mean_rate": np.log((v["delivered"][ue] + 2) / 8 / 50) / 2,
        "throughput": np.log1p(v["throughput"][ue] / 50) / 2,
        "snr": np.log1p(gain.mean(axis=0)) / 5,
        "mean_snr": np.log1p(v["mean_gain"][own]) / 5,
        "chosen_last": v["chosen"][slot],
        "time": 0.07,
        "report_age": np.log1p(v["report_age"][slot]) / 2,
        "margin": v["margin_db"][ue] / 10,
        "backlog": np.log1p(800 * v["backlog_mbit"][ue] / alone) / 2 if queued else 0,
        "oldest": np.log1p(800 * v["oldest_mbit"][ue] / alone) / 2,
        "waited": v["waited"][ue] / 3,
        "missed": ((v["due"] - v["on_time"]) / np.maximum(v["due"], 1))[ue],
        "own_beam": own,
        "leakage": np.log1p(v["mean_gain"]) / 5 * ~own,
        "rbl_snr": np.log1p(gain.T) / 5,
        "rbl_coefficient": v["link_coefficient"].T / v["link_coefficient"].max(),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(
            getattr(seen.links, name), np.clip(value, -5, 5), atol=1e-5, err_msg=name
        )
    assert seen.links.leads @ own == pytest.approx(seen.in_use)
    assert seen.links.leads * seen.links.failures @ own == pytest.approx(seen.failures)
    scaled = np.log1p(abs(v["channel"]) ** 2) / 5 * np.exp(1j * np.angle(v["channel"]))
    np.testing.assert_allclose(seen.channel @ [1, 1j], scaled, atol=1e-5)
    assert np.array_equal(observation["slots"], v["observation"])


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("observation", ["mine.py:features", "mine.py:parts", "links"])
def test_the_vector_env_equals_sync_vector_env(mode, observation):
    options = BUSY | {"observation": observation, "reward": "mine.py:calm", "n_blocks": 4}
    options["controls"] = ("beams", "margins")
    native = gym.make_vec(ENV, 3, autoreset_mode=mode, n_threads=2, **options)
    reference = SyncVectorEnv([lambda: gym.make(ENV, **options)] * 3, autoreset_mode=mode)
    assert native.observation_space == reference.observation_space
    for place, (ours, theirs) in enumerate(zip(tour(native), tour(reference), strict=True)):
        assert same(ours, theirs), place


def test_each_function_is_called_once_a_step_and_the_reward_is_the_users():
    calls = []

    def observation(view):
        calls.append("observation")
        return view.chosen

    def reward(view):
        calls.append("reward")
        view.chosen[:] = False
        return view.reward - view.index

    observation.space = gym.spaces.MultiBinary(10)
    own = after_steps(gym.make_vec(ENV, 4, observation=observation, reward=reward), 2)
    plain = after_steps(gym.make_vec(ENV, 4), 2)
    assert calls == ["observation", *["reward", "observation"] * 2]
    assert np.array_equal(own[2][1], plain[2][1] - 2) and own[2][0].dtype == np.int8
    assert np.array_equal(own[2][0], plain[2][-1]["beams"])


def test_an_env_with_named_functions_survives_json_and_pickle():
    options = {
        "observation": "mine.py:parts",
        "reward": "mine.py:calm",
        "controls": ("power", "beams"),
    }
    env = gym.make(ENV, **options)
    assert env.observation_space["time"] == gym.spaces.Box(-np.inf, np.inf, ())
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert same(after_steps(env, 3), after_steps(rebuilt, 3))
    twins, action = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)], env.action_space.sample()
    assert same([twin.step(action) for twin in twins], [env.step(action)] * 2)


def test_a_function_on_imported_channels_never_sees_a_test_drop():
    channels, seen = ChannelSet.load(DATA / "channels-v1.npz"), []
    env = gym.make(
        ENV, channels=channels, observation=lambda v: seen.append(v.mean_gain) or v.index
    )
    with pytest.raises(gym.error.ResetNeeded):
        env.unwrapped.view()
    tested = gym.make(ENV, channels=channels, split="test").unwrapped
    tested.reset(seed=0)
    assert len(seen) == 1 and not np.array_equal(seen[0], tested.view().mean_gain)


def late(wrong):
    return lambda view: {"rate": wrong(view) if view.index[0] else view.average_rate}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "link"}, "Did you mean 'links'"),
        ({"observation": "gone.py:f"}, "observation gone.py:f: .* no file gone.py"),
        ({"observation": "mine.py:feature"}, "Did you mean 'features'"),
        ({"observation": "mine.py"}, "such as 'mine.py:name'"),
        ({"reward": "mine.py:np"}, "reward must be a function"),
        ({"observation": lambda view: view.channel}, "<lambda> must be real, not complex"),
        ({"observation": lambda view: None}, "not a NoneType"),
        ({"observation": lambda view: {"a": view.weight[0]}}, r"\['a'\] must have the cells first"),
        (
            {"observation": late(lambda v: v.weight[:, 1:])},
            r"\['rate'\] .* \[3, 10\], not \[3, 9\]",
        ),
        ({"observation": late(lambda v: v.weight * np.nan)}, r"\['rate'\] .* NaN at \[0, 0\]"),
        ({"observation": lambda v: {str(v.index[0]): v.weight}}, r"keys \['0'\], not \['1'\]"),
        (
            {"reward": lambda view: view.throughput},
            r"reward <lambda> .* shape \[3\], not \[3, 10\]",
        ),
        ({"reward": lambda view: view.reward.sum()}, r"shape \[3\], not \[\]"),
        ({"reward": lambda view: -view.backlog_mbit[:, 0]}, "finite numbers, not -inf"),
    ],
)
def test_a_function_that_cannot_serve_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        after_steps(gym.make_vec(ENV, 3, **options), 1)


def test_the_docs_list_every_array():
    page = (ROOT / "docs/open-env.md").read_text("utf-8")
    table = page.partition("| Array |")[2].partition("\n\n")[0]
    firsts = " ".join(row.split("|")[1] for row in table.splitlines()[2:])
    assert sorted(firsts.replace("`", "").replace(",", "").split()) == PARTS


def test_gm_reward_is_the_rise_of_the_logs_of_what_was_delivered_and_is_what_training_sees():
    settings = agents.PPOSettings(reward_offset=0, reward_scale=1)
    cells = agents.SB3VecEnv(3, window=5, initial_rate_mbps=4)
    training = Objective(cells, settings, cells.env.config)
    training.reset()
    assert not cells.env.view().gm_reward.any()
    held, rng = np.full((3, 10), 20.0), np.random.default_rng(0)
    for step in range(8):
        _, seen, _, infos = training.step(rng.random((3, 10)))
        before, held = held, held + [info["throughput"] for info in infos]
        expected = (np.log(held) - np.log(before)).sum(axis=1) * (step + 5) / 5
        assert cells.env.view().gm_reward == pytest.approx(expected)
        assert seen == pytest.approx(expected)
