"""The rules that choose their rates and powers with care."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

import baselines
from baselines.priced import share_power
from mmwave_gym import TASKS, Config, transmit
from mmwave_gym.cell.cells import Cell
from mmwave_gym.radio.mcs import McsTable
from mmwave_lab import Entry, evaluate

from oracles import ideal as oracle

ENV = "mmwave_gym:MmWave-v0"


@pytest.mark.parametrize(
    ("task", "old", "new", "gain", "fields"),
    [
        ("crowded", "greedy-forecast", "least-power", 1.01, {"n_blocks": 20}),
        ("dense", "coordinated", "priced", 1.05, {"n_blocks": 25}),
        ("dense", "common-plan", "priced-plan", 1.03, {"n_blocks": 25}),
        ("headset", "sticky", "frame-robust", 1.18, {}),
    ],
)
def test_each_beats_the_rule_before_it(task, old, new, gain, fields):
    found = evaluate([old, new], TASKS[task].replace(**fields), drops=2, jobs=1).policies
    assert found[new].score > gain * found[old].score


@pytest.mark.parametrize("fields", [{}, {"beam_pairs": 2}, {"n_bs_antennas": 2, "n_bs_beams": 8}])
def test_least_power_is_never_worse_in_an_rbl(fields):
    config = Config(n_blocks=6, priority="forecast", **fields)
    cell, rules = (
        Cell(config),
        [baselines.make(x, config) for x in ("greedy-forecast", "least-power")],
    )
    cell.start(0)
    for _ in range(config.n_blocks):
        block = cell.block()
        plans = [rule.schedule(block) for rule in rules]
        old, new = (
            (transmit(block, x, config).rate * block.weight[block.ue_of[x.links]]).sum(axis=1)
            for x in plans
        )
        assert (new >= old * (1 - 1e-9)).all()
        cell.play(plans[1])


def test_a_solver_finds_no_precoder_with_less_power():
    config = Config(n_ues=6, n_rf_chains=3, n_rbls=3)
    cell = Cell(config)
    cell.start(1)
    plan = baselines.make("least-power", config).schedule(block := cell.block())
    sent, gram = transmit(block, plan, config), block.beam_gram[np.ix_(plan.beams, plan.beams)]
    for rbl, (links, mcs) in enumerate(zip(plan.links, sent.mcs, strict=True)):
        on = links >= 0
        h, target = (
            block.channel[rbl][np.ix_(links[on], plan.beams)],
            oracle.thresholds(config)[mcs[on] - 1],
        )
        ours = sent.precoding[rbl][:, on]
        gains = abs(h @ ours) ** 2
        needed = np.linalg.solve(
            np.diag(np.diag(gains) * (1 + 1 / target)) - gains, np.ones(on.sum())
        )

        def columns(x):
            return x.view(complex).reshape(3, -1)

        def excess(x, h=h, target=target):
            return np.log(oracle.sinr(abs(h @ columns(x)) ** 2, np.ones(len(h))) / target)

        best = minimize(
            lambda x: np.trace(columns(x).conj().T @ gram @ columns(x)).real,
            np.linalg.pinv(h).copy().ravel().view(float),
            constraints={"type": "ineq", "fun": excess},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert needed.sum() == pytest.approx(best.fun, rel=1e-4) and needed.sum() <= 1


def test_no_other_bid_gains_at_the_price_that_is_asked():
    config, rng = Config(), np.random.default_rng(0)
    given = np.exp(rng.normal([0, 6, 1, 4], 1, (40, 3, 4)))
    share_power(McsTable.of(config), given, found := np.zeros((40, 3, 2)))
    assert (found[..., 0].sum(axis=1) <= 1 + 1e-12).all()
    covers, rates, compared = np.geomspace(0.7, 7, 7), oracle.level_rates(config)[1:], 0
    for streams, taken in zip(given, found[..., 0], strict=True):
        rent, best = 2e-4 * streams[:, 0].max() * rates[-1], []
        for weight, gain, heard, price in streams:
            bids = [(0.0, 0.0)]
            for k, (rate, sinr) in itertools.product(
                covers, zip(rates, oracle.thresholds(config), strict=True)
            ):
                power = sinr * (1 + k * heard) / gain
                bids += [(weight * rate * (1 - np.exp(-(k**1.3))) - (price + rent) * power, power)]
            best.append(max(bids)[1])
        if sum(best) < 0.999:
            compared += 1
            assert taken == pytest.approx(best, rel=1e-4)
    assert 10 < compared < 40


@pytest.mark.parametrize("name", ["common-plan", "priced-plan"])
def test_sites_that_plan_alone_agree_with_one_plan_for_all(name):
    env = gym.make(ENV, task="dense", n_sites=3, n_blocks=6).unwrapped
    together, *alone = (baselines.make(name, env.config) for _ in range(4))
    env.reset(seed=0)
    for _ in range(6):
        plans = together.schedule_sites(blocks := env.mega_blocks())
        for plan, rule, block in zip(plans, alone, blocks, strict=True):
            np.testing.assert_equal(vars(plan), vars(rule.schedule(block)))
        env.step(plans)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "task", "fields"),
    [
        *(
            (name, "dense", {"n_sites": 3} | fields)
            for name in ("priced", "priced-plan")
            for fields in (
                {"n_ues": 3, "n_bs_beams": 4, "n_rbls": 1},  # The sites' numbers of beams differ.
                {"beam_pairs": 2, "precoder": "none", "report_delay": 1, "fading": "doppler"},
                {"n_bs_antennas": 4, "n_bs_beams": 8, "tx_power_dbm": 80},
            )
        ),
        ("least-power", "paper", {"n_ues": 1, "n_rbls": 1}),
        ("least-power", "no-precoder", {"margin_db": 2, "tx_power_dbm": 80}),
        ("frame-robust", "xr", {"n_ues": 1, "n_rbls": 1, "deadline_ms": 5, "load_mbps": 1}),
        ("frame-robust", "xr", {"report_noise": 0.1, "beam_pairs": 2, "precoder": "none"}),
        ("frame-robust", "headset", {"n_sites": 2, "n_rf_chains": 12, "report_delay": 2}),
    ],
    ids=str,
)
def test_they_deliver_on_any_cell_that_they_take(name, task, fields):
    found = evaluate([name], TASKS[task].replace(n_blocks=10, **fields), drops=2, jobs=1)
    assert found.policies[name].throughput.sum() > 0


@pytest.mark.parametrize(
    ("name", "task", "fields", "message"),
    [
        ("priced", "paper", {}, "n_sites must be above 1"),
        ("priced-plan", "dense", {"traffic": "xr"}, "traffic must be 'full-buffer' for a priced"),
        ("least-power", "xr", {}, "traffic must be 'full-buffer' for least-power"),
        ("least-power", "dense", {}, "n_sites must be 1 for least-power"),
        ("least-power", "walking", {}, "must be 0 for least-power"),
        ("frame-robust", "walking", {}, "traffic must be 'xr' or 'ftp'"),
    ],
)
def test_they_refuse_other_cells(name, task, fields, message):
    with pytest.raises(ValueError, match=message):
        baselines.make(name, TASKS[task].replace(**fields))


def test_frame_robust_brings_its_cells_method_and_says_when_it_lacks_it():
    config = TASKS["headset"].replace(n_blocks=10)
    rule, scores = (
        baselines.make("frame-robust", config),
        evaluate(["frame-robust"], config, drops=1),
    )
    assert scores.policies["frame-robust"].method["link_adaptation"] == "expected-rate"
    env = gym.make(ENV, config=config, **rule.cell_method).unwrapped
    env.reset(seed=0)
    steps = [env.step(rule.schedule(env.mega_block())) for _ in range(10)]
    assert steps[-1][-1]["score"] == scores.policies["frame-robust"].score

    plain = gym.make(ENV, config=config).unwrapped
    plain.reset(seed=0)
    with pytest.warns(UserWarning, match="unless the env has prediction_order=12"):
        rule.schedule(plain.mega_block())
    with pytest.raises(ValueError, match="frame-robust brings its own margin_db"):
        evaluate([Entry("frame-robust", margin_db=5)], config, drops=1)
