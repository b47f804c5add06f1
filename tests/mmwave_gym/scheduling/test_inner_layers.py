"""The inner layers on any channel, against the oracle, SciPy and optimality conditions.

The heuristic is the way in: it picks beams by coefficient and runs the configured inner layers.
"""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import baselines
from mmwave_gym import Config, MegaBlock, transmit
from mmwave_gym.config import POWER_RULES

from helpers.blocks import random_block, worked_cases
from oracles import ideal as oracle

ALL_RULES = [
    Config(precoder=precoder, user_selection=selection, power=power)
    for precoder, selection, power in itertools.product(
        ["zf", "none"], ["coefficient", "greedy"], ["auto", *POWER_RULES]
    )
]


def is_local_search(config):
    return (config.precoder, config.power) == ("none", "convex")


def rule_names(config):
    return f"{config.precoder}-{config.user_selection}-{config.power}"


def schedule(block, config):
    return baselines.make("heuristic", config).schedule(block)


def served_sets(config, n_blocks, **options):
    """Yield the gains, weights and powers of each RBL's link set in some random blocks."""
    rng = np.random.default_rng(0)
    for _ in range(n_blocks):
        block = random_block(rng, 5, 8, 6, **options)
        plan = schedule(block, config)
        for rbl, on in enumerate(plan.links >= 0):
            if len(links := plan.links[rbl, on]):
                gains = oracle.gain_matrix(block, rbl, links, config.precoder)
                yield gains, oracle.weights(block)[links], plan.power[rbl, on]


def curve_value(gains, weight, power, config):
    return weight @ oracle.curve_rate(oracle.sinr(gains, power), config.tight_curve, config)


def scipy_value(gains, weight, start, config):
    """The local optimum that SciPy climbs to. Rates are variables too, so the cap is no kink."""
    n, (a, b), top = len(weight), config.tight_curve, config.mcs_efficiencies[-1]

    def slack(x):
        return np.r_[a * np.log1p(oracle.sinr(gains, x[:n]) / b) - x[n:], 1 - x[:n].sum()]

    efficiency = np.minimum(slack(np.r_[start, np.zeros(n)])[:n], top)
    found = minimize(
        lambda x: -weight @ x[n:] / weight.sum(),
        np.r_[start, efficiency],
        method="SLSQP",
        bounds=[(0, 1)] * n + [(0, top)] * n,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-12, "maxiter": 300},
    ).x[:n]
    return curve_value(gains, weight, found / max(found.sum(), 1), config)


@pytest.mark.parametrize(("case", "block", "config"), worked_cases()[:8])
def test_the_worked_heuristic_is_followed_step_by_step(case, block, config):
    steps, plan = case["heuristic_steps"], schedule(block, config)
    assert plan.beams.tolist() == steps["beams"]
    for rbl, on in enumerate(plan.links >= 0):
        assert plan.links[rbl, on].tolist() == steps["links"][rbl]
        np.testing.assert_allclose(plan.power[rbl, on], steps["power"][rbl], atol=1e-6)


@pytest.mark.parametrize("beam_pairs", [1, 2])
@pytest.mark.parametrize("rules", [c for c in ALL_RULES if not is_local_search(c)], ids=rule_names)
def test_the_inner_layers_equal_the_oracle(rules, beam_pairs):
    rng = np.random.default_rng(beam_pairs)
    for n_rbls, n_ues, n_rf_chains, snr_db in [
        (1, 1, 2, (0, 20)),
        (9, 4, 3, (-15, 15)),
        (3, 6, 4, (0, 35)),
        (2, 4, 9, (25, 50)),
    ]:
        config = rules.replace(n_rf_chains=n_rf_chains)
        block = random_block(rng, n_rbls, n_ues, 5, beam_pairs, snr_db=snr_db)
        beams = oracle.top_beams(oracle.coefficients(block, config).beam, block, config)
        links, power = oracle.inner_layers(block, beams, config)
        plan = schedule(block, config)
        assert (plan.beams.tolist(), plan.links.tolist()) == (beams.tolist(), links.tolist())
        if config.power == "mcs":  # The oracle gives the least powers, and leaves the rest unused.
            power /= np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
        np.testing.assert_allclose(plan.power, power, atol=1e-8)
        expected = oracle.transmit(block, links, power, config)
        np.testing.assert_allclose(transmit(block, plan, config).throughput, expected)


def test_water_filling_meets_its_optimality_conditions():
    dry = 0
    for gains, weight, power in served_sets(Config(), 40, snr_db=(0, 20), leakage_db=(-10, 0)):
        marginal, wet = weight / (power + 1 / np.diag(gains)), power > 0
        assert power.sum() == pytest.approx(1, abs=1e-12)
        np.testing.assert_allclose(marginal[wet], marginal.max())
        dry += (~wet).sum()
    assert dry > 0


def test_convex_power_with_zero_forcing_is_scipys_optimum():
    config, capped = Config(power="convex"), []
    for gains, weight, power in served_sets(config, 10, snr_db=(10, 38)):
        best = scipy_value(gains, weight, np.full(len(power), 1 / len(power)), config)
        assert curve_value(gains, weight, power, config) == pytest.approx(best, rel=1e-6)
        capped.append((np.diag(gains) * power > 172).mean())
    assert {0, 1} < set(capped)  # None, all and some of the links reach their caps.


def test_convex_power_with_no_precoder_climbs_to_near_a_local_optimum():
    config, gained, reached = Config(power="convex", precoder="none"), [], []
    for gains, weight, power in served_sets(config, 16):
        start = oracle.convex_power(np.diag(gains), weight, config.tight_curve, config)
        value = curve_value(gains, weight, power, config)
        gained.append(value / curve_value(gains, weight, start, config))
        reached.append(min(value / scipy_value(gains, weight, power, config), 1))
    assert min(gained) > 1 - 1e-9 and np.mean(gained) > 1.05
    # Moving one stream at a time can stall a few percent short, where a link sits on its cap.
    assert min(reached) > 0.95 and np.mean(reached) > 0.997


@pytest.mark.parametrize("precoder", ["zf", "none"])
def test_mcs_power_leaves_no_step_that_fits(precoder):
    config = Config(power="mcs", precoder=precoder)
    for gains, _, power in served_sets(config, 20):
        levels = (oracle.sinr(gains, power)[:, None] >= oracle.thresholds(config)).sum(axis=1)
        assert levels[power > 0].all()
        for link in np.flatnonzero(levels < 15):
            raised = levels + (np.arange(len(levels)) == link)
            assert oracle.least_power(gains, raised, config) is None


def test_ties_go_to_the_lower_link_and_beam():
    beam_of = [2, 1, 1, 0, 0]
    channel = 1000 * np.eye(3)[None, beam_of]
    block = MegaBlock(channel=channel, beam_of=beam_of, beam_gram=np.eye(3), average_rate=[1] * 5)
    for selection in ("coefficient", "greedy"):
        plan = schedule(block, Config(n_rf_chains=2, user_selection=selection))
        assert (plan.beams.tolist(), plan.links.tolist()) == ([0, 1], [[3, 1]])


def test_a_ue_that_is_best_on_two_beams_keeps_the_better():
    block = MegaBlock(
        channel=[[[10, 0], [0, 30], [8, 0]]],
        beam_of=[0, 1, 0],
        ue_of=[0, 0, 1],
        beam_gram=np.eye(2),
        average_rate=[1, 2],
    )
    assert oracle.coefficients(block, Config()).link.argsort().tolist() == [[2, 0, 1]]
    assert schedule(block, Config()).links.tolist() == [[2, 1]]


@pytest.mark.parametrize("config", ALL_RULES, ids=rule_names)
def test_awkward_channels_get_a_legal_allocation(config):
    rng = np.random.default_rng(0)
    block = random_block(rng, 9, 6, 5, 2)
    holes = block.channel * (rng.random(block.channel.shape) < 0.5)
    for change in [
        {"channel": holes},
        {"channel": np.full(block.channel.shape, 30.0)},
        {"channel": block.channel * 10 ** rng.uniform(-160, 25, (1, 12, 1))},
        {"average_rate": 10 ** rng.uniform(-29, 29, 6)},
        {"beam_gram": np.ones((5, 5))},
        {"beam_of": np.zeros(12, int)},
    ]:
        awkward = dataclasses.replace(block, **change)
        throughput = transmit(awkward, schedule(awkward, config), config).throughput
        assert np.isfinite(throughput).all()
    silent = dataclasses.replace(block, channel=0 * block.channel)
    plan = schedule(silent, config)
    assert (plan.links == -1).all() and not transmit(silent, plan, config).throughput.any()


@pytest.mark.parametrize("config", ALL_RULES, ids=rule_names)
def test_each_rbl_is_served_as_if_it_were_alone(config):
    """RBLs are computed side by side, and none may feel its neighbours."""
    config = config.replace(n_rf_chains=5)
    block = random_block(np.random.default_rng(0), 19, 7, 5, 2, snr_db=(-10, 35))
    plan = schedule(block, config)
    for rbl in range(19):
        alone = schedule(dataclasses.replace(block, channel=block.channel[[rbl]]), config)
        assert alone.links[0].tolist() == plan.links[rbl].tolist()
        np.testing.assert_allclose(alone.power[0], plan.power[rbl], atol=1e-9)
