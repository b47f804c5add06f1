"""`MegaBlock` and `transmit`: what they compute, and what they refuse."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

from mmwave_gym import Allocation, Config, MegaBlock, transmit
from mmwave_gym.checks import InputError

from helpers.blocks import complex_normal, random_block
from oracles import ideal as oracle

PRECODERS = pytest.mark.parametrize("precoder", ["zf", "none"])


def random_allocation(rng, block, size):
    """A legal allocation with unsorted beams, idle beams, spare power and links without any."""
    beams = rng.permutation(block.channel.shape[2])[:size]
    links = np.full((len(block.channel), len(beams)), -1)
    for row in links:
        for place, beam in enumerate(beams):
            free = ~np.isin(block.ue_of, block.ue_of[row[row >= 0]])
            row[place] = rng.choice(
                [-1, *np.repeat(np.flatnonzero(free & (block.beam_of == beam)), 4)]
            )
    power = rng.dirichlet(np.ones(len(beams)), len(links))
    return Allocation(beams, links, power * (links >= 0) * (rng.random(links.shape) > 0.1))


def send_all(channel, config, gram=None):
    """Serve link i on beam i of a square channel, at equal power, and return the throughput."""
    n = len(channel)
    gram = np.eye(n) if gram is None else gram
    block = MegaBlock(channel=[channel], beam_of=range(n), beam_gram=gram, average_rate=[1] * n)
    return transmit(block, Allocation(range(n), [range(n)], [[1 / n] * n]), config).throughput


@PRECODERS
@pytest.mark.parametrize("beam_pairs", [1, 2])
def test_transmit_equals_the_oracle(precoder, beam_pairs):
    rng, config = np.random.default_rng(0), Config(precoder=precoder, n_rf_chains=12)
    for n_rbls, size in [(1, 1), (7, 2), (8, 3), (9, 4), (22, 8), (17, 12)]:
        block = random_block(rng, n_rbls, 14, 12, beam_pairs, snr_db=(5, 40), leakage_db=(-30, 3))
        plan = random_allocation(rng, block, size)
        sent = transmit(block, plan, config)
        expected = oracle.transmit(block, plan.links, plan.power, config)
        np.testing.assert_allclose(sent.throughput, expected)
        assert sent.rate.sum() == pytest.approx(expected.sum())
        assert not sent.rate[plan.power == 0].any()


@pytest.mark.parametrize(
    "config", [Config(), Config(mcs_efficiencies=[1, 4], mcs_thresholds_db=[0, 30])]
)
def test_each_mcs_starts_at_its_threshold(config):
    rates = [0, *(4.32 * np.array(config.mcs_efficiencies))]
    for level, threshold_db in enumerate(config.mcs_thresholds_db):
        for offset_db, expected in ((-1e-9, rates[level]), (1e-9, rates[level + 1])):
            amplitude = 10 ** ((threshold_db + offset_db) / 20)
            assert send_all([[amplitude]], config) == pytest.approx([expected])


def test_zero_forcing_needs_no_gain_on_the_own_beam():
    assert send_all([[0, 100], [100, 0]], Config()) == pytest.approx([4.32 * 5.5547] * 2)


def test_a_link_without_power_still_counts_in_zero_forcing():
    block = MegaBlock(
        channel=[[[1, 100], [0.01, 0]]], beam_of=[0, 1], beam_gram=np.eye(2), average_rate=[1, 1]
    )
    alone, helped = (
        transmit(block, Allocation([0, 1], [links], [[1, 0]]), Config()).throughput[0]
        for links in ([0, -1], [0, 1])
    )
    assert (alone, helped) == pytest.approx((4.32 * 0.3770, 4.32 * 5.5547))


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1, 1e8, 1e25])
def test_a_singular_channel_carries_nothing(scale):
    rng = np.random.default_rng(0)
    for n in range(2, 9):
        channel = 30 * scale * complex_normal(rng, n, n - 1) @ complex_normal(rng, n - 1, n)
        assert send_all(channel, Config(n_rf_chains=8)).tolist() == [0] * n


@PRECODERS
def test_a_zero_channel_carries_nothing(precoder):
    assert send_all(np.zeros((3, 3)), Config(precoder=precoder)).tolist() == [0, 0, 0]


def test_a_very_weak_link_does_not_make_the_channel_singular():
    assert send_all([[100, 1], [1e-20, 1e-18]], Config()) == pytest.approx([4.32 * 5.5547, 0])


FIELDS = {
    "channel": np.full((2, 4, 3), 5.0) + 20 * np.eye(3)[[0, 1, 1, 2]],
    "beam_of": [0, 1, 1, 2],
    "ue_of": [0, 0, 1, 2],
    "beam_gram": np.eye(3),
    "average_rate": [1, 2, 3],
}
LEGAL = {"beams": [0, 1], "links": [[0, 2], [-1, 1]], "power": [[0.5, 0.5], [0, 1]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beams": [0, 1, 2]}, "at most n_rf_chains=2"),
        ({"beams": [1, 1]}, "beams must be different"),
        ({"beams": [0, 3]}, "from 0 to 2"),
        ({"beams": [-1, 1]}, "from 0 to 2"),
        ({"beams": [0.0, 1.0]}, "beams must be an array of integers"),
        ({"beams": []}, "beams must have shape"),
        ({"links": [[0, 2]]}, r"links must have shape \[RBLs=2, L=2\]"),
        ({"links": [[0, 2], [1]]}, "links must be an array"),
        ({"links": [[0, 4], [-1, 1]]}, r"links\[0, 1\] is 4"),
        ({"links": [[0, 2], [-2, 1]]}, r"links\[1, 0\] is -2"),
        ({"links": np.array([[0, 2], [2**64 - 1, 1]], np.uint64)}, "links must be from"),
        ({"links": [[0, 3], [-1, 1]]}, "own beam"),
        ({"links": [[0, 1], [-1, 1]]}, "one stream"),
        ({"power": [[0.5, 0.5], [0, 1.001]]}, "sums to 1.001 in RBL 1"),
        ({"power": [[1.5, -0.5], [0, 1]]}, r"power\[0, 1\] is -0.5"),
        ({"power": [[0.5, 0.5], [0.1, 0.9]]}, "idle beam"),
        ({"power": [[0.5, np.nan], [0, 1]]}, "power must be finite"),
        ({"power": [[0.5, 0.5j], [0, 1]]}, "real numbers"),
        ({"power": None}, "power must be an array"),
    ],
)
def test_an_infeasible_allocation_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        transmit(MegaBlock(**FIELDS), Allocation(**LEGAL | change), Config(n_rf_chains=2))


def test_lists_small_integers_and_single_precision_are_accepted():
    block, config = MegaBlock(**FIELDS), Config(n_rf_chains=2)
    power = np.array([[1 / 3, 2 / 3], [0, 1]], np.float32)
    assert power[0].sum(dtype=float) > 1
    links = np.asfortranarray(LEGAL["links"], np.int8)
    sent = transmit(block, Allocation((0, 1), links, power), config)
    np.testing.assert_allclose(sent.throughput, oracle.transmit(block, links, power, config))
    assert sent.throughput[:2].all()


@pytest.mark.parametrize("name", ["block", "allocation", "config"])
def test_transmit_names_an_argument_of_the_wrong_type(name):
    given = {"block": MegaBlock(**FIELDS), "allocation": Allocation(**LEGAL), "config": Config()}
    with pytest.raises(TypeError, match=f"{name} must be a mmwave_gym"):
        transmit(**given | {name: {}})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("channel", np.ones((4, 3))),
        ("channel", np.ones((0, 4, 3))),
        ("channel", np.full((2, 4, 3), np.nan)),
        ("channel", np.full((2, 4, 3), 1e200)),
        ("channel", "h"),
        ("beam_of", [0, 1, 2]),
        ("beam_of", [0, 1, 1, 3]),
        ("beam_of", [0, 1, 1, -1]),
        ("beam_of", [0, 1, 1, 1.5]),
        ("ue_of", [0, 0, 1]),
        ("ue_of", [0, 0, 1, 3]),
        ("beam_gram", np.eye(4)),
        ("beam_gram", np.zeros((3, 3))),
        ("beam_gram", np.triu(np.ones((3, 3)))),
        ("beam_gram", 2 - np.eye(3)),
        ("average_rate", [1, 0, 1]),
        ("average_rate", [1, np.inf, 1]),
        ("delivered", [1, 2]),
        ("delivered", [1, 2, -1]),
        ("mean_gain", np.ones((3, 4))),
        ("mean_gain", -np.ones((4, 3))),
        ("index", -1),
        ("index", 1.5),
    ],
)
def test_a_block_whose_arrays_disagree_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        MegaBlock(**FIELDS | {name: value})


def test_a_block_fills_in_what_is_left_out():
    block = MegaBlock(**FIELDS | {"ue_of": None, "average_rate": [1, 2, 3, 4]})
    assert (block.ue_of.tolist(), block.index) == ([0, 1, 2, 3], 0)
    assert block.delivered.tolist() == [0] * 4
    np.testing.assert_allclose(block.mean_gain, FIELDS["channel"][0] ** 2)
    with pytest.raises(InputError, match="average_rate"):
        MegaBlock(**FIELDS | {"ue_of": None})


@pytest.mark.parametrize(
    "clone",
    [lambda b: b, copy.deepcopy, lambda b: pickle.loads(pickle.dumps(b)), dataclasses.replace],
)
def test_a_block_and_its_copies_cannot_change(clone):
    channel = FIELDS["channel"].astype(complex)
    block = clone(MegaBlock(**FIELDS | {"channel": channel, "index": 7}))
    channel[:] = 0
    assert np.array_equal(block.channel, FIELDS["channel"]) and block.index == 7
    assert transmit(block, Allocation(**LEGAL), Config()).throughput.any()
    with pytest.raises(ValueError, match="read-only"):
        block.average_rate[0] = 5
    with pytest.raises(AttributeError):
        block.index = 3
