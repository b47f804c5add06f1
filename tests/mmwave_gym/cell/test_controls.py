"""The controls beside the beams, and a whole allocation as an action."""

import copy
import dataclasses
import itertools
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import baselines
from mmwave_gym import TASKS, ChannelSet, Config, transmit
from mmwave_gym.controls import CONTROLS
from mmwave_lab import Entry, evaluate

from helpers import DATA
from helpers.episodes import assert_answers, mixed_cells, new_packets, true_drop
from oracles import episode as oracle_episode

ENV = "mmwave_gym:MmWave-v0"
SUBSETS = [each for n in range(1, 7) for each in itertools.combinations(CONTROLS, n)]
SIZES = {"n_ues": 5, "n_rf_chains": 2, "n_rbls": 10, "n_blocks": 5, "n_bs_beams": 4}
LOAD = {"load_mbps": 25, "frame_rate_hz": 150, "file_mbit": 0.1, "deadline_ms": 12}
pytestmark = pytest.mark.filterwarnings("ignore:.*does nothing")


def check_against_the_oracle(config, controls, seed, channels=None):
    options = {"channels": channels, "split": "all"} if channels else {}
    env = gym.make(ENV, config=config, controls=controls[::-1], **options).unwrapped
    env.reset(seed=seed)
    rng, found, actions, packets = np.random.default_rng(seed), defaultdict(list), [], []
    for t in range(config.n_blocks):
        packets += [new_packets(env._cells, t)] if config.has_traffic else []
        # Coarse, so that some tie, and wide, so that some are clipped.
        action = rng.integers(-11, 15, env.action_space.shape) / 10
        actions.append(env.split_action(action)._asdict())
        for name, values in env.step(action)[-1].items():
            found[name].append(np.flatnonzero(values) if name == "beams" else values)
    assert list(actions[0]) == list(controls)
    expected = oracle_episode.play_drop(config, true_drop(config, seed, packets, channels), actions)
    found |= {name: found[name][-1] for name in ("due", "on_time") if packets}
    assert np.sum(found["throughput"]) > 0
    assert_answers(found, {name: expected[name] for name in found if name in expected})


@pytest.mark.parametrize(("number", "fields"), [*enumerate(mixed_cells())])
def test_every_set_of_controls_gives_what_the_oracle_does(number, fields):
    config = Config(fading="doppler", speed_kmh=1, **SIZES | LOAD | fields)
    check_against_the_oracle(config, SUBSETS[13 * number % len(SUBSETS)], number)


@pytest.mark.parametrize(("number", "fields"), [*enumerate(mixed_cells())])
def test_so_does_link_adaptation(number, fields):
    layer = "expected-rate" if number % 4 else "error-aware"
    fields = fields | {"link_adaptation": layer, "report_delay": fields["report_delay"] or 1}
    fields |= {"prediction_order": 2 * (number % 5 < 2), "n_blocks": 7, "load_mbps": 12}
    config = Config(fading="doppler", speed_kmh=1, **SIZES | LOAD | fields)
    controls = [("beams",), ("weights", "margins"), ("beams", "backoff"), CONTROLS, ("power",)]
    check_against_the_oracle(config, controls[number // 2 % 5], number)


def test_backoff_saves_power_and_changes_nothing_up_to_zero():
    found = {}
    for number in (-1, 0, 0.2):
        env = gym.make(ENV, controls=["backoff"]).unwrapped
        env.reset(seed=0)
        found[number] = env.step(np.full(10, number))[-1]["throughput"], env.view().radiated
    assert data_equivalence(found[-1], found[0], exact=True)
    assert found[0.2][1] == pytest.approx(found[0][1] * 10**-0.6)
    assert 0 < found[0.2][0].sum() < found[0][0].sum()


@pytest.mark.parametrize("controls", [x for x in SUBSETS if "margins" not in x], ids="+".join)
def test_so_do_they_in_the_ideal_cell_and_on_imported_channels(controls):
    seed = SUBSETS.index(controls)
    precoder = ("zf", "none")[seed % 2]
    check_against_the_oracle(Config(**SIZES, precoder=precoder, beam_pairs=2), controls, seed)
    channels = ChannelSet.load(DATA / "channels-v1.npz")
    check_against_the_oracle(channels.config(precoder=precoder), controls, seed, channels)


@pytest.mark.parametrize("task", [task for task in TASKS if task != "dense"])
def test_neutral_numbers_and_a_schedulers_allocation_play_as_the_heuristic(task):
    config = TASKS[task].replace(n_blocks=12)
    controls = ["weights", *["margins"] * (not config.knows_truth)]
    plain, steered, whole = (
        gym.make(ENV, config=config, controls=x) for x in ("beams", controls, "power")
    )
    heuristic = baselines.make("heuristic", config)
    for env in (plain, steered, whole):
        env.reset(seed=3)
    for _ in range(config.n_blocks):
        expected = plain.step(plain.unwrapped.view().coefficient[0])
        assert data_equivalence(steered.step(np.zeros(steered.action_space.shape)), expected, True)
        found = whole.step(heuristic.schedule(whole.unwrapped.mega_block()))
        assert data_equivalence(found, expected, True)


@pytest.mark.parametrize("task", [task for task in TASKS if task != "dense"])
def test_the_heuristics_users_and_power_can_be_given_as_an_action(task):
    config, compared = TASKS[task].replace(n_blocks=10, beam_pairs=1 + (task == "paper")), 0
    env = gym.make(ENV, config=config, controls=("beams", "users", "power")).unwrapped
    env.reset(seed=1)
    for _ in range(config.n_blocks):
        plan = baselines.make("heuristic", config).schedule(env.mega_block())
        # A served link with no power is more than the box can say.
        fits = ((plan.links < 0) | (plan.power > 1e-4)).all(axis=1)
        compared += fits.sum()
        links, power = np.where(fits[:, None], plan.links, -1), plan.power * fits[:, None]
        expected = copy.deepcopy(env).step(dataclasses.replace(plan, links=links, power=power))[-1]
        parts = env.split_action(action := np.full(env.action_space.shape, -1.0))
        parts.beams[plan.beams] = 1
        rbls, streams = np.nonzero(links >= 0)
        parts.users[rbls, links[rbls, streams]] = 1
        parts.power[rbls, links[rbls, streams]] = 1 + np.log10(power[rbls, streams]) / 2
        assert env.step(action)[-1]["throughput"] == pytest.approx(expected["throughput"], abs=1e-9)
    assert compared > 50


def test_an_allocation_may_have_fewer_beams_and_its_own_mcs():
    env = gym.make(ENV, n_blocks=4, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    block = env.mega_block()
    plan = baselines.make("heuristic", Config(n_rf_chains=2)).schedule(block)
    plan = dataclasses.replace(plan, mcs=np.full(plan.links.shape, 15))
    sent, info = transmit(block, plan, env.config), env.step(plan)[-1]
    assert np.array_equal(info["throughput"], sent.throughput) and info["beams"].sum() == 2
    assert env.view().failures.sum() == sent.failed.sum() > 0
    assert env.view().streams.sum() == (plan.links >= 0).sum()
    assert env.render().ndim == 3
    env.step(env.view().coefficient[0])
    assert env.view().failures.sum() == 0

    class Scheduling(gym.ActionWrapper):
        def action(self, _):
            return baselines.make("greedy", self.unwrapped.config).schedule(
                self.unwrapped.mega_block()
            )

    policies = {"wrapped": Entry(lambda _: 0, wrap=Scheduling), "greedy": "greedy"}
    wrapped, greedy = evaluate(policies, {"n_blocks": 6}, 2).policies.values()
    assert np.array_equal(wrapped.throughput, greedy.throughput) and wrapped.track == "open"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["slots", "links", "channel"])
@pytest.mark.parametrize("controls", [*CONTROLS, CONTROLS], ids=str)
def test_gymnasiums_checker_passes(controls, observation):
    options = {"controls": controls, "observation": observation, "n_ues": 4, "n_rbls": 3}
    check_env(
        gym.make(ENV, task="sounding", traffic="xr", **options).unwrapped, skip_render_check=True
    )


def test_the_parts_of_an_action_are_views_in_a_fixed_order():
    envs = gym.make_vec(ENV, 2, n_ues=3, beam_pairs=2, n_rbls=4, controls="power, weights")
    parts = envs.split_action(actions := np.zeros(envs.action_space.shape))
    parts.power[1, 1, 2], parts.weights[0, 2] = 1, 1
    assert np.argwhere(actions).tolist() == [[0, 2], [1, 3 + 6 + 2]]
    assert envs.controls == parts._fields == ("weights", "power")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (ENV, {"controls": ("beams", "wieghts")}, "not 'wieghts'. Did you mean 'weights'"),
        (ENV, {"controls": ()}, "controls must be some of"),
        (ENV, {"control": "weights"}, "Did you mean 'controls'"),
        (ENV, {"controls": "margins"}, "'margins' needs a cell in which streams can fail"),
        (ENV, {"controls": "margins", "task": "xr"}, "streams can fail"),
        ("mmwave_gym:MmWaveDiscrete-v0", {"controls": ["beams", "users"]}, "'beams' alone"),
    ],
)
def test_controls_that_cannot_be_are_refused(name, options, message):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=message):
            make(name, **options)


def test_a_bad_action_names_its_control_and_changes_nothing():
    env = gym.make(ENV, controls=("beams", "weights")).unwrapped
    env.reset(seed=0)
    twin, good = copy.deepcopy(env), np.linspace(-1, 1, 20)
    plan = baselines.make("heuristic").schedule(env.mega_block())
    for action, message in [
        (good[:10], r"shape \(20,\) \(10 for beams, 10 for weights\), not \(10,\)"),
        (np.where(np.arange(20) == 13, np.nan, good), "NaN, in the control 'weights'"),
        (dataclasses.replace(plan, power=2 * plan.power), "power must sum"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.step(action)
    assert data_equivalence(env.step(good), twin.step(good), exact=True)
