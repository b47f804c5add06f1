"""The online schedulers, and what all schedulers promise."""

import dataclasses
import itertools
import math
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

import baselines
import mmwave_lab
from mmwave_gym import Config, MegaBlock, transmit

from helpers.blocks import random_block, worked_cases
from oracles import ideal as oracle

NEED_QUEUES = ("m-lwdf", "max-weight", "frame-aware", "frame-search", "frame-robust")
NEED_SITES = (
    "coordinated-beams",
    "coordinated",
    "common-plan",
    "priced",
    "priced-plan",
    "isolated",
)
UNFIT = ("offline-upper", "offline-no-conb", "bound", *NEED_QUEUES, *NEED_SITES)
SCHEDULERS = [name for name in baselines.NAMES if name not in UNFIT]
PRECODERS = ["zf", "none"]


def throughput(name, block, config):
    return transmit(block, baselines.make(name, config).schedule(block), config).throughput


@pytest.mark.parametrize("name", ["heuristic", "round-robin"])
def test_worked_throughputs(name):
    cases = [each for each in worked_cases() if each[0]["throughput"]]
    assert len(cases) == 8
    for case, block, config in cases:
        assert throughput(name, block, config) == pytest.approx(case["throughput"][name], abs=1e-5)


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.parametrize("layers", [{}, {"user_selection": "greedy", "power": "mcs"}])
@pytest.mark.parametrize("beam_pairs", [1, 2])
def test_the_heuristics_beams_give_the_same_gm_through_the_env(precoder, layers, beam_pairs):
    config = Config(precoder=precoder, beam_pairs=beam_pairs, **layers)
    env, heuristic = (
        gym.make("mmwave_gym:MmWave-v0", config=config),
        baselines.make("heuristic", config),
    )
    env.reset(seed=7)
    for _ in range(config.n_blocks):
        scores = np.zeros(env.action_space.shape)
        scores[heuristic.schedule(env.unwrapped.mega_block()).beams] = 1
        *_, info = env.step(scores)
    result = mmwave_lab.evaluate(["heuristic"], config, drops=1, seed=7)
    assert info["gm_mbps"] == result.policies["heuristic"].gm_mbps > 0


@pytest.mark.parametrize("precoder", PRECODERS)
def test_best_beams_is_the_best_of_all_beam_sets(precoder):
    rng, config = np.random.default_rng(0), Config(n_rf_chains=3, precoder=precoder)
    for _ in range(5):
        block = random_block(rng, 3, 7, 5)
        values = []
        for beams in itertools.combinations(range(5), 3):
            links, power = oracle.inner_layers(block, list(beams), config)
            values.append(oracle.transmit(block, links, power, config) @ (1 / block.average_rate))
        found = throughput("best-beams", block, config) @ (1 / block.average_rate)
        assert found == pytest.approx(max(values))


def test_random_beams_are_uniform_and_follow_the_seed():
    block, scheduler = random_block(np.random.default_rng(0), 1, 5, 5), baselines.make("random")

    def draw(seed):
        scheduler.reset(seed)
        return [tuple(scheduler.schedule(block).beams) for _ in range(1000)]

    assert draw(1) == draw(1) != draw(2)
    counts = Counter(draw(1))
    assert len(counts) == 5
    assert all(150 < count < 250 for count in counts.values())


@pytest.mark.parametrize(("n_ues", "n_beams", "n_rf_chains"), [(9, 4, 3), (900, 30, 30)])
def test_round_robin_follows_its_formula_even_past_64_bits(n_ues, n_beams, n_rf_chains):
    rng, config = np.random.default_rng(1), Config(n_rf_chains=n_rf_chains)
    for index in (0, 5, 10**12):
        block = random_block(rng, 3, n_ues, n_beams, index=index)
        allocation = baselines.make("round-robin", config).schedule(block)
        beams = sorted((index * n_rf_chains + j) % n_beams for j in range(n_rf_chains))
        own = [np.flatnonzero(block.beam_of == beam) for beam in beams]
        assert allocation.beams.tolist() == beams
        for rbl, column in np.ndindex(allocation.links.shape):
            laps, rest = divmod(index * 3 + rbl, math.prod(map(len, own[column + 1 :])))
            assert allocation.links[rbl, column] == own[column][(laps + rest) % len(own[column])]


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.parametrize("name", SCHEDULERS)
def test_every_scheduler_takes_its_sizes_from_the_block(name, precoder):
    rng, config = np.random.default_rng(2), Config(n_rf_chains=3, precoder=precoder)
    scheduler = pickle.loads(pickle.dumps(baselines.make(name.upper(), config)))
    for n_rbls, n_ues, n_beams, pairs in [(1, 1, 1, 1), (9, 2, 2, 1), (3, 4, 5, 2), (17, 6, 4, 1)]:
        block = random_block(rng, n_rbls, n_ues, n_beams, pairs, snr_db=(20, 35))
        allocation = scheduler.schedule(block)
        assert allocation.links.shape == (n_rbls, min(3, n_beams))
        assert transmit(block, allocation, config).throughput.sum() > 0


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("entry", [0.0, 1e-160, 10.0, 1e20])
def test_dead_singular_and_unused_beams_give_finite_rates(name, precoder, entry):
    block = MegaBlock(
        channel=np.full((2, 3, 4), entry),
        beam_of=[0, 3, 3],
        beam_gram=np.eye(4),
        average_rate=[1e-6, 1, 1e3],
    )
    rates = throughput(name, block, Config(n_rf_chains=3, precoder=precoder))
    assert np.isfinite(rates).all()
    assert entry > 1 or not rates.any()


@pytest.mark.parametrize("precoder", PRECODERS)
def test_greedy_beats_the_heuristic(precoder):
    result = mmwave_lab.evaluate(["greedy"], Config(precoder=precoder), drops=8)
    assert result.summaries["greedy"].ratio_to_heuristic.low > 1.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: baselines.make("huristic"), "Did you mean 'heuristic'"),
        (lambda: baselines.make("heuristic", {"n_ues": 3}), "config must be"),
        (lambda: baselines.make("greedy", solver="lp"), "has no LP"),
        (lambda: baselines.make("offline-upper", Config(precoder="none")), "must be 'zf'"),
        (lambda: baselines.make("greedy").schedule(np.zeros(3)), "block must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["heuristic", "greedy", "predictive", "offline", "optimal"])
def test_weights_that_the_caller_sets_are_followed(name):
    block, config = random_block(np.random.default_rng(0), 4, 5, 5, snr_db=(20, 30)), Config()
    for ue in range(5):
        weighed = dataclasses.replace(block, weight=np.where(np.arange(5) == ue, 1, 1e-9))
        plan = baselines.make(name, config.replace(n_rf_chains=1)).schedule(weighed)
        assert plan.beams.tolist() == [block.beam_of[ue]]
