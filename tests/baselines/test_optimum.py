"""The offline optimum, the exact optimum and the bound, against brute force and each other."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import baselines
import mmwave_lab
from mmwave_gym import Config, transmit
from mmwave_gym.cell.cells import Cell

from helpers.blocks import random_block, worked_cases
from oracles import ideal as oracle

PRECODERS = ["zf", "none"]
RIVALS = ["random", "round-robin", "heuristic", "best-beams", "greedy"]
RIVALS += ["offline", "offline-equal", "offline-water-filling"]
FEW_LEVELS = {"mcs_efficiencies": (0.4, 1.2, 2.4, 5.5), "mcs_thresholds_db": (-2, 4, 10, 22)}
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def objective(name, block, config, **options):
    baseline = baselines.make(name, config, **options)
    if hasattr(baseline, "schedule"):
        return transmit(block, baseline.schedule(block), config).throughput @ (
            1 / block.average_rate
        )
    return baseline.throughput(block) @ (1 / block.average_rate)


@st.composite
def small_blocks(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    pairs, leakage = draw(st.integers(1, 2)), draw(st.sampled_from([(-30, -3), (-8, 3)]))
    n_ues = draw(st.integers(2, 5 if pairs == 1 else 3))
    sizes = draw(st.integers(1, 3)), n_ues, draw(st.integers(2, 4)), pairs
    return random_block(rng, *sizes, snr_db=(-8, 35), leakage_db=leakage)


def link_sets(block, beams):
    on_beam = [[None, *np.flatnonzero(block.beam_of == beam)] for beam in beams]
    sets = ([link for link in links if link is not None] for links in itertools.product(*on_beam))
    return [links for links in sets if links and len(set(block.ue_of[links])) == len(links)]


def every_mcs_tuple(block, rbl, links, config):
    """Return the value and the rates of each tuple of levels that the budget allows."""
    gains = oracle.gain_matrix(block, rbl, links, config.precoder)
    own = gains.diagonal()
    if not own.all():
        return np.zeros((1, len(links)))
    levels = np.array(list(np.ndindex(*[len(config.mcs_efficiencies) + 1] * len(links))))
    demand = np.r_[0, oracle.thresholds(config)][levels] / own
    system = np.eye(len(links)) - demand[:, :, None] * (gains - np.diag(own))
    power = np.linalg.solve(system, demand[:, :, None])[:, :, 0]
    feasible = (power >= -1e-12).all(axis=1) & (power.sum(axis=1) <= 1)
    return np.r_[0, config.rbl_bandwidth_mhz * np.array(config.mcs_efficiencies)][levels[feasible]]


def pareto_front(pairs):
    pairs = np.unique(np.round(pairs, 9), axis=0)[::-1]
    return pairs[np.diff(np.maximum.accumulate(pairs[:, 1]), prepend=-1) > 0]


def brute_force(block, config, weight):
    n_rbls, _, n_beams = block.channel.shape
    return max(
        sum(
            max(
                (every_mcs_tuple(block, rbl, links, config) @ weight[block.ue_of[links]]).max()
                for links in link_sets(block, beams)
            )
            for rbl in range(n_rbls)
        )
        for beams in itertools.combinations(range(n_beams), min(config.n_rf_chains, n_beams))
    )


@pytest.mark.parametrize("number", range(10))
def test_worked_objectives(number):
    case, block, config = worked_cases()[number]
    expected = dict(case["objective"])
    if "upper_objective" in case:
        expected["offline-upper"] = case["upper_objective"]
    found = {name: objective(name, block, config) for name in expected}
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("precoder", PRECODERS)
@seeded
@given(block=small_blocks(), n_rf_chains=st.integers(1, 4))
def test_optimal_equals_brute_force_and_no_scheduler_passes_it(precoder, block, n_rf_chains):
    config = Config(
        n_rf_chains=n_rf_chains, precoder=precoder, **FEW_LEVELS if n_rf_chains > 3 else {}
    )
    best = objective("optimal", block, config)
    assert best == pytest.approx(brute_force(block, config, 1 / block.average_rate))
    for name in RIVALS:
        assert objective(name, block, config) <= best * (1 + 1e-9), name


@pytest.mark.parametrize("precoder", PRECODERS)
@seeded
@given(block=small_blocks(), n_rf_chains=st.integers(1, 4))
def test_conb_can_only_cost_and_is_free_once_k_covers_the_beams(precoder, block, n_rf_chains):
    config = Config(n_rf_chains=n_rf_chains, precoder=precoder)
    bound, free = (objective(name, block, config) for name in ("offline", "offline-no-conb"))
    assert bound <= free * (1 + 1e-9)
    if n_rf_chains >= len(block.beam_gram):
        assert bound == pytest.approx(free)


@pytest.mark.parametrize("precoder", PRECODERS)
@seeded
@given(block=small_blocks(), n_rf_chains=st.integers(1, 3))
def test_the_lp_equals_the_subset_search(precoder, block, n_rf_chains):
    config = Config(n_rf_chains=n_rf_chains, precoder=precoder)
    for name in ["offline", "offline-equal"] + ["offline-upper"] * (precoder == "zf"):
        assert objective(name, block, config, solver="lp") == pytest.approx(
            objective(name, block, config)
        )


def test_the_lps_shares_can_be_read_and_meet_its_constraints():
    block, config = random_block(np.random.default_rng(0), 10, 6, 5), Config(n_rf_chains=2)
    scheduler = baselines.make("offline", config, solver="lp")
    allocation, lp = scheduler.schedule(block), scheduler.lp_solution
    assert lp.value == pytest.approx(objective("offline", block, config))
    assert lp.alpha.sum() == pytest.approx(1)
    assert lp.beam_sets[lp.alpha.argmax()].tolist() == allocation.beams.tolist()
    for number, share in enumerate(lp.alpha):
        assert (lp.xi[lp.pairs[:, 0] == number].sum(axis=0) <= share + 1e-9).all()
    for beam_set, link_set in lp.pairs:
        links = lp.link_sets[link_set]
        assert set(block.beam_of[links[links >= 0]]) <= set(lp.beam_sets[beam_set])


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.parametrize("n_blocks", [1, 6])
def test_no_policy_passes_the_bound(precoder, n_blocks):
    config = Config(n_ues=4, n_rf_chains=2, n_rbls=6, n_blocks=n_blocks, precoder=precoder)
    scores = mmwave_lab.evaluate([*RIVALS, "optimal", "bound"], config, drops=8).policies
    limit = scores.pop("bound").gm_per_drop
    for name, each in scores.items():
        assert (each.gm_per_drop <= limit).all(), name
    assert n_blocks == 1 or scores["greedy"].gm_mbps > 0.8 * limit.mean()


@pytest.mark.parametrize("precoder", PRECODERS)
def test_a_policy_that_knows_the_future_comes_close_to_the_bound_but_not_past(precoder):
    config = Config(n_ues=2, n_rf_chains=2, n_rbls=1, n_blocks=6, precoder=precoder)
    for seed in range(6):
        cell, totals = Cell(config), np.zeros((1, 2))
        cell.start(seed)
        for block in map(cell.block, range(config.n_blocks)):
            options = []
            for links in link_sets(block, range(len(block.beam_gram))):
                options.extend(every_mcs_tuple(block, 0, links, config) @ np.eye(2)[links])
            totals = pareto_front((totals[:, None] + pareto_front(options)).reshape(-1, 2))
        best = np.sqrt(totals.prod(axis=1).max()) / config.n_blocks
        assert best <= baselines.make("bound", config).gm_limit(cell) <= 1.1 * best


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("offline", {}, r"[\d,]+ link sets.*Use greedy"),
        ("optimal", {}, r"[\d,]+ link sets.*Use greedy"),
        ("bound", {}, r"[\d,]+ link sets.*Use greedy"),
        ("best-beams", {}, r"[\d,]+ beam sets.*Use greedy"),
        ("offline", {"n_ues": 14, "n_rf_chains": 6}, r"[\d,]+ variables.*'search'"),
    ],
)
def test_a_search_too_large_says_so(name, options, message):
    config = Config(**{"n_ues": 60, "n_rf_chains": 10} | options)
    with pytest.raises(ValueError, match=message):
        mmwave_lab.evaluate([name], config, solver="lp" if options else "search")


def test_unweighted_water_filling_ignores_the_weights_in_its_powers():
    block, config = random_block(np.random.default_rng(0), 5, 5, 4), Config(n_rf_chains=3)
    allocation = baselines.make("offline-unweighted", config).schedule(block)
    for rbl, (links, power) in enumerate(zip(allocation.links, allocation.power, strict=True)):
        gain = np.diag(oracle.gain_matrix(block, rbl, links[links >= 0], "zf"))
        np.testing.assert_allclose(power[links >= 0], oracle.water_fill(gain, np.ones(len(gain))))
    assert (allocation.links >= 0).sum(axis=1).max() > 1


def test_two_beam_pairs_fit_the_search_since_a_ue_has_one_link():
    # Counted by beams alone, these 20 links would make too many link sets.
    beam_of, config = np.r_[:17, :3], Config(beam_pairs=2, n_rf_chains=10)
    baselines.make("offline", config).check_size(beam_of, 17, 22)
    with pytest.raises(ValueError, match="link sets"):
        baselines.make("offline", config.replace(n_ues=20, beam_pairs=1)).check_size(
            beam_of, 17, 22
        )
