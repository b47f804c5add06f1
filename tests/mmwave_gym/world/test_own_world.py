"""A user's arrivals and attenuation: against the oracle, in every env, and when they are wrong."""

import copy
import pickle
from collections import defaultdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import mmwave_gym
from mmwave_gym import Config
from mmwave_gym.envs.view import View

from helpers.episodes import assert_answers
from helpers.sites import true_drops
from helpers.tours import same, tour
from oracles import episode as oracle_episode

ENV = "mmwave_gym:MmWave-v0"
SMALL = {"n_ues": 3, "n_rf_chains": 2, "n_rbls": 9, "n_blocks": 6, "n_bs_beams": 8}
SMALL |= {"n_bs_antennas": 8, "n_ue_antennas": 4, "n_ue_beams": 2, "traffic": "xr"}
LATE = {"fading": "doppler", "speed_kmh": 0.5, "report_delay": 1, "margin_step_db": 2}


def bursts(rng, config):
    n = rng.integers(10, 100)  # Drops differ by enough that the queues must grow.
    times = np.r_[0, 0.005, 0.005 + 5e-10, 0.005 + 2e-9, rng.uniform(0, 0.04, n - 4)]
    return (
        rng.integers(config.n_ues, size=n),
        times,
        rng.exponential(3 / n, n),
    )


def shadows(rng, config):
    return rng.uniform(0, 12, (config.n_blocks, config.n_ues, config.n_ue_beams))


WORLD = {"arrivals": bursts, "attenuation": shadows}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        LATE | {"sounding": "in-use", "beam_pairs": 2},
        LATE | {"report_delay": 2, "precoder": "none", "priority": "oldest"},
        LATE | {"n_sites": 3, "site_distance_m": 50, "beam_pairs": 2},
    ],
)
def test_the_cell_plays_them_as_the_oracle_does(fields):
    given = defaultdict(list)

    def noting(name):
        return lambda *arguments: given[name].append(WORLD[name](*arguments)) or given[name][-1]

    env = gym.make(ENV, **{name: noting(name) for name in WORLD}, **SMALL | fields).unwrapped
    env.reset(seed=4)
    config, source, sites = env.config, env._cells.source, range(env.config.n_sites)
    assert len(given["arrivals"]) == len(given["attenuation"]) == len(sites)
    env.action_space.seed(0)
    actions, found = [env.action_space.sample() for _ in range(config.n_blocks)], defaultdict(list)
    for action in actions:
        info = env.step(action)[-1]
        for name in ("throughput", "streams", "failures", "margin_db", "completed"):
            found[name].append(info[name].reshape(len(sites), -1))
    drops = [
        oracle_episode.with_world(
            drop, config, *(x[n] for x in given.values()), source.drops.pairs[n, :, 1]
        )
        for n, drop in enumerate(true_drops(source, [None] * len(sites)))
    ]
    steered = [[{"beams": x.reshape(len(sites), -1)[n]} for x in actions] for n in sites]
    expected = oracle_episode.play_network(config, drops, steered)
    for site in sites:
        own = {name: np.array(each)[:, site] for name, each in found.items()}
        own |= {name: info[name].reshape(len(sites), -1)[site] for name in ("due", "on_time")}
        assert_answers(own, {name: expected[site][name] for name in own})
    assert 0 < info["score"] == info["on_time"].sum() / info["due"].sum() < 1


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_vector_env_equals_single_ones(mode):
    options = WORLD | SMALL | LATE | {"n_blocks": 4, "blockers": 20}
    native = gym.make_vec(ENV, 3, autoreset_mode=mode, n_threads=2, **options)
    singles = SyncVectorEnv([lambda: gym.make(ENV, **options)] * 3, autoreset_mode=mode)
    assert same(tour(native), tour(singles))


def test_an_empty_packet_is_on_time_wherever_it_stands():
    env = gym.make(ENV, arrivals=lambda *_: ([0, 1, 1], [0] * 3, [0, 1e6, 0]), **SMALL)
    env.reset(seed=0)
    info = [env.step(np.ones(3, "f"))[-1] for _ in range(6)][-1]
    assert (info["due"].tolist(), info["on_time"].tolist()) == ([1, 2, 0], [1, 1, 0])


def test_pettingzoo_and_copies_in_mid_episode_agree():
    options = WORLD | SMALL | {"n_sites": 2, "blockers": 20}
    env = gym.make("mmwave_gym:MmWave-Dense-v0", **options).unwrapped
    parallel, action = mmwave_gym.parallel_env(**options), np.ones(env.action_space.shape, "f")
    env.reset(seed=2), parallel.reset(seed=2)
    copies = []
    for _ in range(env.config.n_blocks):
        answer, infos = (
            env.step(action),
            parallel.step(dict(zip(parallel.agents, action, strict=True)))[-1],
        )
        assert same(answer[0], parallel.state()) and infos["site_1"]["score"] == answer[-1]["score"]
        assert all(same(each.step(action), answer) for each in copies)
        copies += [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]


def test_each_function_has_a_generator_of_its_own_and_changes_nothing_else():
    def draws(**options):
        found = []

        def nothing(rng, config):
            found.append(rng.random())
            return np.zeros((config.n_blocks, config.n_ues))

        env = gym.make(ENV, attenuation=nothing, **SMALL | options)
        return found, env.reset(seed=5), env.step(np.ones(env.action_space.shape, "f"))

    first, *steps = draws()
    plain = gym.make(ENV, **SMALL)
    assert same(steps, [plain.reset(seed=5), plain.step(np.ones(3, "f"))])
    two_sites = draws(n_sites=2, arrivals=bursts)[0]
    assert two_sites[:1] == first == draws(n_ues=2)[0] != two_sites[1:]


@pytest.mark.parametrize("delay", [0, 2])
def test_no_policy_sees_a_packet_or_a_loss_before_the_bs_could(delay):
    def world(strength):
        def arrivals(rng, config):
            return [0, 1, 2, 0, 1], [0, 0, 0, 0.0151, 0.016], [9, 9, 9, strength, strength]

        def attenuation(rng, config):
            return np.outer(np.arange(config.n_blocks) >= 4 - delay, [strength] * 3)

        return {"arrivals": arrivals, "attenuation": attenuation}

    def all_that_is_shown(env, observation):
        parts = [x for x in dir(View) if x[0] != "_" and x != "config"]
        block = env.mega_block()
        of_block = {x: getattr(block, x) for x in dir(block) if x[0] != "_"}
        return observation, {x: getattr(env.view(), x) for x in parts}, of_block

    late = {"report_delay": delay, "deadline_ms": 30, "observation": "channel"}
    envs = [gym.make(ENV, **world(x), **SMALL | late).unwrapped for x in (1.0, 20.0)]
    shown = [all_that_is_shown(env, env.reset(seed=0)[0]) for env in envs]
    silence = mmwave_gym.Allocation([0], np.full((9, 1), -1), np.zeros((9, 1)))  # Nothing can fail.
    for _ in range(4):
        assert same(*shown)
        shown = [all_that_is_shown(env, env.step(silence)[0]) for env in envs]
    for part in ("report", "backlog_mbit"):
        assert not same(*(each[1][part] for each in shown))
    assert same(*(each[1]["mean_gain"] for each in shown))


def test_blockage_has_the_statistics_of_its_model():
    envs = gym.make_vec(ENV, 400, blockers=3, n_blocks=400, beam_pairs=2, paths_per_cluster=2)
    envs.reset(seed=0)
    loss, pairs = envs._cells.loss_db, envs._cells.source.drops.pairs
    for part in (loss, loss[..., 0], loss[..., -1]):  # It starts in the steady state.
        slack = 0.04 if part is loss else 0.12  # about three standard errors
        assert part.mean() == pytest.approx(1.45, rel=slack)
        assert (part > 3).mean() == pytest.approx(0.151, rel=slack)
    depth = 10 * np.log10(9.8 + 4)
    assert np.isclose(loss, depth).mean() == pytest.approx(3 * 0.01947 * 0.935**2, rel=0.08)
    starts = ((loss[..., :-1] == 0) & (loss[..., 1:] > 0)).sum() / (loss[..., :-1] == 0).sum()
    assert starts / 0.005 == pytest.approx(3 * 0.2, rel=0.06)
    one, other, is_shared = loss[:, ::2], loss[:, 1::2], pairs[:, ::2, 1] == pairs[:, 1::2, 1]
    assert np.array_equal(one[is_shared], other[is_shared])
    assert abs(np.corrcoef(one[~is_shared].ravel(), other[~is_shared].ravel())[0, 1]) < 0.05


def test_blockage_adds_to_an_attenuation_and_weakens_the_channel():
    def first_channels(**options):
        (env := gym.make(ENV, **options).unwrapped).reset(seed=1)
        return env.view().channel[0], env._cells.loss_db[0, :, :1]

    clear, (_, blocked) = first_channels()[0], first_channels(blockers=20)
    both, loss = first_channels(blockers=20, attenuation=lambda _, c: np.full((100, 10), 7))
    assert blocked.any() and np.allclose(loss, blocked + 7)
    np.testing.assert_allclose(both, clear * 10 ** (-loss / 20), rtol=1e-5)


@pytest.mark.parametrize(
    ("role", "answer", "message"),
    [
        ("arrivals", None, "three arrays"),
        ("arrivals", ([0], [0.1], [1, 2]), r"size_mbit must have shape \[packets=1\]"),
        ("arrivals", ([3], [0], [1]), r"ue must be from 0 to 2, but ue\[0\] is 3"),
        ("arrivals", ([0.5], [0], [1]), "whole numbers"),
        ("arrivals", ([0], [np.nan], [1]), r"time_s\[0\] is nan"),
        ("arrivals", ([0], [-1], [1]), r"time_s\[0\] is -1"),
        ("arrivals", ([0], [0], [-1]), r"size_mbit\[0\] is -1"),
        ("arrivals", np.zeros((3, 1_000_001)), "at most 1,000,000 packets"),
        ("arrivals", [range(10**9)] * 3, "at most 20,000,000 packets"),
        ("attenuation", np.zeros((3, 6)), r"shape \[blocks=6, UEs=3\], not \[3, 6\]"),
        ("attenuation", np.zeros((6, 3, 3)), "UE_beams=2"),
        ("attenuation", np.full((6, 3), -1), r"loss_db\[0, 0\] is -1"),
        ("attenuation", [[0], [0, 0]], "an array of real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_answer_names_the_function_and_the_drop_and_changes_nothing(role, answer, message):
    broken = []

    def mine(rng, config):
        return answer if broken else WORLD[role](rng, config)

    for make in (gym.make, lambda name, **more: gym.make_vec(name, 2, **more)):
        env, twin = (make(ENV, **{role: x}, **SMALL).unwrapped for x in (mine, WORLD[role]))
        env.reset(seed=1), twin.reset(seed=1)
        broken.append(True)
        with pytest.raises(ValueError, match=f"The {role} mine, in drop 7: .*{message}"):
            env.reset(seed=7)
        with pytest.raises(ValueError, match=message):
            env.reset()
        broken.clear()
        action = np.ones(env.action_space.shape, "f")
        assert same((env.step(action), env.reset()), (twin.step(action), twin.reset()))


@pytest.mark.usefixtures("in_a_new_folder")
def test_what_cannot_be_played_is_refused_at_once():
    Path("mine.py").write_text("def none(rng, config):\n    return [], [], []")
    env = gym.make(ENV, arrivals="mine.py:none", **SMALL)
    assert env.reset(seed=0)[1]["score"] == 1
    for options, message in [
        ({"arrivals": bursts}, "traffic='full-buffer' has none"),
        ({"attenuation": shadows, "n_blocks": 10**7}, "n_blocks must be .* to 1,000,000"),
        ({"attenuation": np.zeros(3)}, "must be a function"),
        ({"arrivals": "gone.csv"}, "gone.csv does not exist"),
        ({"arivals": bursts}, "Did you mean 'arrivals'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            gym.make(ENV, **options)
    with pytest.raises(ValueError, match="blockers must be an integer from 0 to 20"):
        Config(blockers=21)
