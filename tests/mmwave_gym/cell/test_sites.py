"""Several sites: the drop, the mega block against the oracle, and the envs' faces."""

import copy
import subprocess
import sys
import tracemalloc
from collections import defaultdict
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test

import baselines
import mmwave_gym
from mmwave_gym import TASKS, Config, split_observation
from mmwave_gym.cell.cells import Cell
from mmwave_gym.controls import CONTROLS
from mmwave_gym.radio.sites import site_places, site_seeds

from helpers import DATA
from helpers.episodes import assert_answers, new_packets
from helpers.sites import reaching, true_drops
from oracles import episode as oracle_episode
from oracles import ideal as oracle

ENV = "mmwave_gym:MmWave-Dense-v0"
SMALL = {"n_ues": 3, "n_rf_chains": 2, "n_rbls": 9, "n_blocks": 4, "n_bs_beams": 8}
SMALL |= {"n_bs_antennas": 8, "n_ue_antennas": 4, "n_ue_beams": 2, "site_distance_m": 50}
LATE = {"fading": "doppler", "speed_kmh": 0.5, "report_delay": 1}
EXPECTED = {"link_adaptation": "expected-rate", "margin_db": 0, "margin_step_db": 0}
QUEUES = {"traffic": "xr", "load_mbps": 25, "frame_rate_hz": 150, "deadline_ms": 10}


@pytest.mark.parametrize(
    ("n_sites", "controls", "fields"),
    [
        (2, ["beams"], {}),
        (3, ["beams"], {"precoder": "none", "margin_db": 0, "margin_step_db": 0}),
        (7, ["beams"], {}),
        (2, ["beams"], LATE | {"sounding": "in-use", "beam_pairs": 2}),
        (3, ["beams"], QUEUES | {"user_selection": "greedy", "power": "mcs"}),
        (7, CONTROLS, LATE | QUEUES),
        (3, ["weights"], EXPECTED),
        (2, ["beams"], EXPECTED | {"n_blocks": 8, "precoder": "none"}),
        (3, ["beams", "backoff"], EXPECTED | LATE | QUEUES | {"n_blocks": 8}),
        *((2 + n % 2, [name], [LATE, QUEUES][n % 2]) for n, name in enumerate(CONTROLS[1:])),
    ],
)
def test_a_network_plays_as_the_oracle_does(n_sites, controls, fields):
    env = gym.make(ENV, n_sites=n_sites, controls=controls, **SMALL | fields).unwrapped
    env.reset(seed=n_sites)
    env.action_space.seed(0)
    found, packets, actions = defaultdict(list), defaultdict(list), defaultdict(list)
    for t in range(env.config.n_blocks):
        parts = env.split_action(action := env.action_space.sample().astype(float))._asdict()
        for site in range(n_sites):
            actions[site].append({name: each[site] for name, each in parts.items()})
            packets[site] += [new_packets(env._cells, t, site)] * env.config.has_traffic
        _, reward, _, _, info = env.step(action)
        assert reward == info["site_rewards"].sum()
        for name in info.keys() & {"throughput", "streams", "failures", "margin_db", "completed"}:
            found[name].append(info[name])
    drops = true_drops(env._cells.source, packets)
    expected = oracle_episode.play_network(env.config, drops, actions.values())
    for site in range(n_sites):
        own = {name: np.array(each)[:, site] for name, each in found.items()}
        assert_answers(own, {name: expected[site][name] for name in own})
    assert info["gm_mbps"] == pytest.approx(
        oracle.geometric_mean(np.mean(found["throughput"], 0).ravel())
    )
    # The other sites did matter.
    alone = [SimpleNamespace(**vars(drop) | {"from_site": {}}) for drop in drops]
    quiet = oracle_episode.play_network(env.config, alone, actions.values())
    assert sum(np.sum(each["failures"]) for each in quiet) != np.sum(found["failures"])


def test_sites_stand_on_the_grid():
    places = site_places(Config(n_sites=19, site_distance_m=2)) @ [1, 1j]
    assert np.allclose(places[:4], [0, 2, 1 + 3**0.5 * 1j, -1 + 3**0.5 * 1j])
    assert np.allclose(
        np.degrees(np.angle(places[7:] * np.exp(0.01j))) % 360, np.arange(12) * 30, atol=1
    )
    assert np.allclose(np.sort(abs(places[:, None] - places))[:, 1], 2)


def test_each_ue_has_its_best_site_and_every_path_follows_its_distance():
    config = TASKS["dense"].replace(**SMALL, line_of_sight=False, shadowing_db=0)
    (cell := Cell(config)).start(5)
    source, gain = cell.source, cell.block().network_gain
    for site, ue in np.ndindex(7, 3):
        place, best = source.crossings.places[site, ue], []
        for origin, mast in enumerate(site_places(config)):
            paths = reaching(source, site, ue, origin)[0]
            loss_db = 72 + 29.2 * np.log10(np.hypot(np.linalg.norm(place - mast), 8.5))
            assert paths.power.sum() == pytest.approx(config.snr_scale * 10 ** (-loss_db / 10))
            snr, n = oracle.mean_snr(paths, config), source.drops.n_beams[origin, 0]
            heard = snr[source.drops.beams[origin, :n], source.drops.pairs[site, ue, 1]]
            assert gain[site, ue, origin] == pytest.approx(np.r_[heard, [0] * (3 - n)])
            best.append(snr.max())
        assert np.argmax(best) == site


@pytest.mark.parametrize("fields", [{}, LATE | QUEUES | {"report_noise": 0.1}])
def test_sites_that_are_far_apart_play_as_they_would_alone(fields):
    cell = TASKS["dense"].replace(n_sites=1, n_blocks=10, **fields)
    network = gym.make(ENV, n_sites=3, site_distance_m=1e5, n_blocks=10, **fields).unwrapped
    lone = gym.make_vec("mmwave_gym:MmWave-v0", 3, config=cell).unwrapped
    network.reset(seed=4)
    lone.reset(seed=site_seeds(np.array([4], np.uint64), 3).tolist())
    for _ in range(10):
        together, *_, info = network.step(scores := lone.view().coefficient)
        apart, *_, expected = lone.step(scores)
        assert np.array_equal(together, apart)
        assert np.array_equal(info["throughput"], expected["throughput"])


def test_allocations_play_as_the_same_beams_do():
    by_score, by_plan = (gym.make(ENV, **SMALL).unwrapped for _ in range(2))
    heuristic = baselines.make("heuristic", by_plan.config)
    by_score.reset(seed=1), by_plan.reset(seed=1)
    plans = [heuristic.schedule(block) for block in by_plan.mega_blocks()]
    with pytest.raises(ValueError, match="an Allocation for each site"):
        by_plan.step(plans[1:])
    assert data_equivalence(by_plan.step(plans), by_score.step(by_score.view().coefficient), True)


@pytest.mark.parametrize("options", [{}, {"discrete": True}, {"observation": "channel"}])
def test_pettingzoos_tests_pass(options):
    parallel_api_test(mmwave_gym.parallel_env(**SMALL, **options), num_cycles=10)
    parallel_seed_test(lambda: mmwave_gym.parallel_env(**SMALL, **options), num_cycles=10)


@pytest.mark.parametrize("shared", [True, False])
def test_both_faces_give_the_same_numbers(shared):
    central = gym.make(ENV, **SMALL, observation="links")
    sites = mmwave_gym.parallel_env(
        task="dense", shared_reward=shared, observation="links", **SMALL
    )
    state, seen = central.reset(seed=2)[0], sites.reset(seed=2)[0]
    while agents := sites.agents:
        assert data_equivalence(sites.state(), state, True)
        for site, agent in enumerate(agents):
            assert data_equivalence(seen[agent], {k: x[site] for k, x in state.items()}, True)
        state, reward, _, over, info = central.step(action := central.action_space.sample())
        seen, rewards, _, ends, infos = sites.step(dict(zip(agents, action, strict=True)))
        assert [*rewards.values()] == ([reward] * 7 if shared else info["site_rewards"].tolist())
        assert infos["site_6"]["gm_mbps"] == info["gm_mbps"] and set(ends.values()) == {over}
    assert over


def test_the_links_observation_shows_what_the_sites_know():
    envs = gym.make_vec(ENV, 2, n_sites=3, observation="links", **SMALL).unwrapped
    envs.reset(seed=0)
    observations, *_, info = envs.step(envs.action_space.sample())
    seen, view = split_observation(observations).sites, envs.view()
    assert view.site.tolist() == [0, 1, 2] * 2
    for env, site in np.ndindex(2, 3):
        gain, on = view.network_gain[3 * env + site].copy(), info["beams"][env]
        assert np.array_equal(gain[site, :, site], view.mean_gain[3 * env + site])
        gain[site, :, site] = 0
        heard = sum(gain[site, :, other][:, on[other]].mean(axis=1) for other in range(3))
        assert np.allclose(seen.heard_last[env, site], np.log1p(heard) / 5, atol=1e-5)
        assert np.allclose(seen.incoming[env, site], np.log1p(gain[site]) / 5, atol=1e-5)
        assert np.allclose(seen.outgoing[env, site], np.log1p(gain[:, :, site]) / 5, atol=1e-5)
        assert np.array_equal(seen.chosen[env, site], on)


def test_a_users_functions_have_a_row_for_each_site():
    own = {"observation": lambda view: view.average_rate, "reward": lambda view: view.site}
    envs = gym.make_vec(ENV, 2, **SMALL, **own)
    assert envs.reset(seed=0)[0].shape == (2, 7, 3)
    assert envs.step(envs.action_space.sample())[1].tolist() == [21, 21]


def test_a_frame_follows_the_network():
    env = gym.make(ENV, render_mode="rgb_array", **SMALL)
    env.reset(seed=0)
    before, twin = env.render(), copy.deepcopy(env)
    env.step(action := env.action_space.sample()), twin.step(action)
    assert before.shape == (544, 960, 3) and (env.render() != before).any()
    assert np.array_equal(env.render(), twin.render())


def test_what_cannot_have_several_sites_says_so():
    for name in ("offline", "optimal", "bound", "exact-knowledge", "offline-upper"):
        with pytest.raises(ValueError, match="n_sites must be 1"):
            baselines.make(name, TASKS["dense"])
    with pytest.raises(ValueError, match="n_sites"):
        gym.make(ENV, channels=DATA / "channels-v1.npz")
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"GiB.*Lower n_sites"):
        gym.make_vec(ENV, 1000, n_sites=19, n_ues=1000)
    assert tracemalloc.get_traced_memory()[1] < 10**7
    tracemalloc.stop()


def test_without_pettingzoo_the_error_names_the_extra():
    code = "import sys, mmwave_gym; sys.modules['pettingzoo'] = None; mmwave_gym.parallel_env()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "[multi-agent]" in done.stderr.splitlines()[-1]


def test_pettingzoos_wrappers_get_a_generator_that_reset_seeds():
    env, draws = mmwave_gym.parallel_env(n_sites=2, n_ues=3), []
    for seed in (7, 7, 8):
        env.reset(seed=seed)
        draws.append((env.np_random_seed, env.np_random.random()))
    assert draws[0] == draws[1] != draws[2]
