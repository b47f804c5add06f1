"""`transmit` with a true channel, backlogs, and a scheduler's own precoder and MCS."""

import dataclasses
import pickle

import numpy as np
import pytest

import baselines
from mmwave_gym import TASKS, Allocation, Config, MegaBlock, transmit
from mmwave_gym.cell.cells import Cell

from helpers.blocks import complex_normal, random_block
from oracles import episode as oracle_episode
from oracles import ideal as oracle


def random_case(seed, precoder, **fields):
    rng, config = np.random.default_rng(seed), Config(n_rf_chains=3, precoder=precoder)
    block = random_block(rng, 11, 5, 4, beam_pairs=1 + seed % 2, **fields)
    truth = block.channel * (1 + 0.3 * complex_normal(rng, *block.channel.shape))
    endless = dataclasses.replace(block, backlog_mbit=np.full(5, np.inf))
    return rng, config, block, truth, baselines.make("round-robin", config).schedule(endless)


@pytest.mark.parametrize("precoder", ["zf", "none"])
@pytest.mark.parametrize("own", [(), ("precoding",), ("mcs",), ("precoding", "mcs")], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_what_arrives_is_the_oracles(seed, own, precoder):
    backlog = np.array([0, 0.05, 0.2, np.inf, 1.0])
    rng, config, block, truth, plain = random_case(seed, precoder, backlog_mbit=backlog)
    plain.links[::3, 1], plain.power[::3, 1] = -1, 0
    chosen = {
        "precoding": np.eye(3) + 0.2 * complex_normal(rng, 11, 3, 3),
        "mcs": rng.integers(0, 8, (11, 3)),
    }
    allocation = dataclasses.replace(plain, **{name: chosen[name] for name in own})
    gram = block.beam_gram[np.ix_(plain.beams, plain.beams)]
    for met in (None, truth):
        sent, left = transmit(block, allocation, config, true_channel=met), backlog / 0.005
        for rbl, (links, power) in enumerate(zip(plain.links, plain.power, strict=True)):
            columns = oracle_episode.precoder(block, rbl, links, plain.beams, config)
            if "precoding" in own:
                columns = oracle_episode.unit_columns(chosen["precoding"][rbl] * (links >= 0), gram)
            how = links, plain.beams, columns, power, config
            mcs = oracle_episode.level(block.channel[rbl], *how)
            mcs = chosen["mcs"][rbl] * (links >= 0) if "mcs" in own else mcs
            failed = oracle_episode.level((block.channel if met is None else met)[rbl], *how) < mcs
            carried = np.minimum(oracle.level_rates(config)[mcs], left[block.ue_of[links]])
            np.subtract.at(left, block.ue_of[links], carried)
            np.testing.assert_allclose(sent.precoding[rbl], columns, atol=1e-9)
            assert (sent.mcs[rbl] == mcs).all() and (sent.failed[rbl] == failed).all()
            np.testing.assert_allclose(sent.rate[rbl], carried * ~failed, atol=1e-9)
        by_ue = np.bincount(block.ue_of[plain.links].ravel(), sent.rate.ravel(), 5)
        np.testing.assert_allclose(sent.throughput, by_ue)
    assert sent.failed.any()


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_handing_back_the_precoder_and_mcs_changes_nothing_at_any_scale(scale):
    _, config, block, truth, plain = random_case(0, "zf")
    sent = transmit(block, plain, config, truth)
    again = dataclasses.replace(plain, precoding=scale * sent.precoding, mcs=sent.mcs)
    other = config.replace(precoder="none")
    np.testing.assert_array_equal(transmit(block, again, other, truth).rate, sent.rate)


def test_a_column_of_zeros_radiates_nothing_and_mcs_0_still_interferes():
    block = MegaBlock(
        channel=np.full((1, 2, 2), 30), beam_of=[0, 1], beam_gram=np.eye(2), average_rate=[1, 1]
    )
    config, both = Config(precoder="none"), ([0, 1], [[0, 1]], [[0.5, 0.5]])
    silent = transmit(block, Allocation(*both, precoding=[np.diag([1, 0])], mcs=[[15, 1]]), config)
    assert silent.failed.tolist() == [[False, True]]
    assert transmit(block, Allocation(*both, mcs=[[15, 0]]), config).failed.tolist() == [
        [True, False]
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mcs": np.full((11, 3), 16)}, r"mcs must be from 0 to 15, but mcs\[0, 0\] is 16"),
        ({"mcs": np.full((11, 3), 1.5)}, "mcs must be an array of integers"),
        ({"precoding": np.ones((11, 3))}, r"precoding must have shape \[RBLs=11, L=3, streams=3\]"),
        ({"precoding": np.full((11, 3, 3), np.nan)}, "precoding must be finite"),
    ],
)
def test_a_bad_precoder_or_mcs_is_refused(change, message):
    _, config, block, truth, plain = random_case(0, "zf")
    with pytest.raises(ValueError, match=message):
        transmit(block, dataclasses.replace(plain, **change), config)
    with pytest.raises(ValueError, match="true_channel must have shape"):
        transmit(block, plain, config, truth[1:])


def test_a_changed_block_keeps_the_parts_it_was_given_and_derives_the_rest():
    block = random_block(np.random.default_rng(0), 3, 4, 4)
    changed = dataclasses.replace(block, average_rate=[1, 2, 4, 8], channel=block.channel[:2])
    assert changed.weight.tolist() == [1, 0.5, 0.25, 0.125] and changed.report.shape == (2, 4, 4)
    cell = Cell(TASKS["walking"].replace(traffic="xr"))
    cell.start(0)
    shown = cell.block()
    for copy in (
        dataclasses.replace(shown, channel=2 * shown.channel),
        pickle.loads(pickle.dumps(shown)),
    ):
        for name in ("report", "report_age", "margin_db", "weight", "backlog_mbit", "waited"):
            np.testing.assert_array_equal(getattr(copy, name), getattr(shown, name))
            assert not getattr(copy, name).flags.writeable
