"""Prediction, the error-aware MCS and the priority `forecast`, against their oracles."""

import copy
import dataclasses
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import baselines
from mmwave_gym import TASKS, Config, split_observation, transmit
from mmwave_lab import Entry, evaluate

from helpers.blocks import channel_set
from helpers.episodes import true_drop
from oracles import episode as oracle_episode
from oracles import ideal as oracle
from oracles import prediction as oracle_prediction

ENV = "mmwave_gym:MmWave-v0"
SMALL = {"n_ues": 5, "n_rf_chains": 2, "n_rbls": 10, "n_blocks": 14, "n_bs_beams": 4}
AWARE = {"link_adaptation": "error-aware", "prediction_order": 3}
CELLS = [
    {},
    {"sounding": "in-use", "beam_pairs": 2},
    {"report_delay": 3, "prediction_order": 2, "precoder": "none"},
    {"report_delay": 2, "sounding": "in-use", "report_noise": 0, "traffic": "xr"},
    {"fading": "phases", "user_selection": "greedy", "power": "mcs"},
    {"report_delay": 9},
    {"report_delay": 0, "report_noise": 3, "prediction_order": 0},
    {"prediction_order": 0},
]


@pytest.mark.parametrize("fields", CELLS, ids=str)
def test_the_belief_its_error_and_each_mcs_are_the_oracles(fields):
    config = TASKS["walking"].replace(**SMALL | AWARE | fields)
    env, heuristic = gym.make(ENV, config=config).unwrapped, baselines.make("heuristic", config)
    plain = gym.make(ENV, config=config, prediction_order=0, link_adaptation="threshold").unwrapped
    env.reset(seed=1), plain.reset(seed=1)
    truth, heard = true_drop(config, 1, []).channel, defaultdict(dict)
    for t in range(config.n_blocks):
        block, reported = env.mega_block(), plain.mega_block()
        assert np.array_equal(block.report, reported.report)
        for link, beam in np.ndindex(block.error.shape):
            age, is_own = block.report_age[beam], block.beam_of[link] == beam
            heard[link, beam][t - age] = reported.report[:, link, beam]
            gain = block.mean_gain[link, beam]
            guess, error = oracle_prediction.predict(heard[link, beam], age, gain, is_own, config)
            margin = block.margin_db[block.ue_of[link]] * (is_own or config.precoder == "zf")
            assert block.channel[:, link, beam] == pytest.approx(guess * 10 ** (-margin / 20))
            assert block.error[link, beam] == pytest.approx(error)

        plan = heuristic.schedule(block)
        sent = transmit(block, plan, config, truth[t])
        for rbl, (links, power) in enumerate(zip(plan.links, plan.power, strict=True)):
            columns, served = (
                oracle_episode.precoder(block, rbl, links, plan.beams, config),
                links[:, None] >= 0,
            )
            h, error = (
                x[np.ix_(links, plan.beams)] * served for x in (block.channel[rbl], block.error)
            )
            assert (
                sent.mcs[rbl].tolist()
                == oracle_prediction.careful_mcs(h, error, columns, power, config).tolist()
            )
        twin, scores = copy.deepcopy(env), env.view().coefficient[0]
        plain.step(scores)
        assert data_equivalence(step := env.step(scores), twin.step(plan), exact=True)
        assert np.array_equal(step[-1]["throughput"], sent.throughput)
    assert step[-1]["gm_mbps"] > 0 or config.has_traffic or config.report_delay > 8


def test_the_error_is_about_what_the_prediction_misses_and_both_layers_gain():
    config = TASKS["walking"].replace(
        n_blocks=60, prediction_order=4, margin_db=0, margin_step_db=0
    )
    env, truth, found = (
        gym.make(ENV, config=config, observation="links").unwrapped,
        true_drop(config, 0, []),
        [],
    )
    observation, _ = env.reset(seed=0)
    for channel in truth.channel:
        block, own = env.mega_block(), (range(10), truth.beam_of)
        assert split_observation(observation).links.error == pytest.approx(
            np.log1p(block.error[own]) / 5
        )
        missed = (abs(block.channel - channel) ** 2).mean(axis=0)
        found.append([missed[own] / block.mean_gain[own], block.error[own] / block.mean_gain[own]])
        observation = env.step(env.view().coefficient[0])[0]
    missed, expected = np.mean(found[30:], axis=(0, 2))
    assert missed < 0.3 and expected == pytest.approx(missed, rel=0.35)
    policies = {
        "predicted": Entry("heuristic", prediction_order=4),
        "aware": Entry(
            "heuristic", **AWARE | {"prediction_order": 4}, margin_db=0, margin_step_db=0
        ),
    }
    predicted, aware = (
        x.ratio_to_heuristic.value
        for x in evaluate(policies, drops=4, task="walking").summaries.values()
    )
    assert 1.1 < predicted < aware - 0.03


def test_a_prediction_uses_nothing_but_the_reports():
    config = TASKS["walking"].replace(**SMALL)
    drop, seen = true_drop(config, 0, []), []
    for hidden in (1, 5j):
        changed = copy.deepcopy(drop)
        changed.channel[8:] *= hidden
        options = {"channels": channel_set(changed), "split": "all", "n_rf_chains": 2}
        env = gym.make(ENV, task="walking", **options, **AWARE).unwrapped
        env.reset(seed=0)
        steps = [env.step(env.view().coefficient[0]) for _ in range(8)]
        seen.append([steps, env.view().channel, env.view().error])
    assert data_equivalence(*seen, exact=True)


@pytest.mark.parametrize("beam_pairs", [1, 2])
def test_forecast_counts_on_a_part_of_a_fair_share(beam_pairs):
    config = Config(**SMALL, beam_pairs=beam_pairs, priority="forecast")
    env = gym.make(ENV, config=config).unwrapped
    env.reset(seed=0)
    for t in range(config.n_blocks):
        block, first = env.mega_block(), np.arange(5) * beam_pairs
        rate = oracle.curve_rate(
            block.mean_gain[first, block.beam_of[first]] / 2, config.tight_curve, config
        )
        to_come = 0.2 * (14 - t) * 10 * rate * 2 / 5
        assert block.weight == pytest.approx(
            1 / (block.delivered + 0.1 * block.average_rate + to_come)
        )
        bare = dataclasses.replace(block, _given={})
        assert baselines.make("heuristic", config).weighed(bare).weight == pytest.approx(
            block.weight
        )
        env.step(env.view().coefficient[0])


def test_fields_that_can_do_nothing_are_named():
    for field, value in AWARE.items():
        with pytest.warns(UserWarning, match=f"{field}=.* does nothing without"):
            Config(**{field: value})


EXPECTED = {"link_adaptation": "expected-rate", "margin_db": 0, "margin_step_db": 0}


@pytest.mark.parametrize(
    ("task", "fields"),
    [("sounding", {}), ("headset", {"prediction_order": 3}), ("dense", {"n_sites": 2})],
)
def test_a_scheduler_meets_the_same_expected_rate_layer_as_an_agent(task, fields):
    config = TASKS[task].replace(n_blocks=12, **EXPECTED | fields)
    env = gym.make(ENV, config=config, controls="weights").unwrapped
    heuristic = baselines.make("heuristic", config)
    env.reset(seed=0)
    for _ in range(config.n_blocks):
        twin, plans = copy.deepcopy(env), [heuristic.schedule(x) for x in env.mega_blocks()]
        step = env.step(np.zeros(env.action_space.shape))
        assert data_equivalence(step, twin.step(plans if plans[1:] else plans[0]), exact=True)


@pytest.mark.parametrize(("task", "drop"), [("sounding", 27), ("dense", 46)])
def test_with_expected_rate_no_ue_loses_every_stream(task, drop):
    policies = {"margins": "heuristic", "layer": Entry("heuristic", **EXPECTED)}
    found = evaluate(policies, task=task, drops=1, seed=drop, jobs=1).policies
    assert found["margins"].score == 0 < found["layer"].score


def test_idle_rbls_make_packets_safer():
    late = {"fading": "doppler", "report_delay": 1, "report_noise": 0.1, "load_mbps": 2}
    policies = {"margins": Entry("heuristic", margin_db=3, margin_step_db=2)}
    policies["layer"] = Entry("heuristic", **EXPECTED)
    found = evaluate(policies, TASKS["xr"].replace(**late), drops=6, jobs=1).policies
    assert found["layer"].score > found["margins"].score + 0.04


def test_error_aware_plans_packets_at_the_rates_that_it_sends():
    late = {"fading": "doppler", "report_delay": 1, "report_noise": 0.1, "load_mbps": 20}
    policies = {"margins": Entry("heuristic", margin_db=3, margin_step_db=2)}
    policies["aware"] = Entry("heuristic", link_adaptation="error-aware")
    cell = TASKS["xr"].replace(**late, prediction_order=12)
    found = evaluate(policies, cell, drops=4, jobs=1).policies
    assert found["aware"].score > found["margins"].score - 0.04
