"""Codebooks, paths, beam alignment and fading, against the oracle and against their laws."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from mmwave_gym import Config
from mmwave_gym.cell.cells import Cell
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import row
from mmwave_gym.compiled.lanes import LANES
from mmwave_gym.radio.codebook import sector_codebook

from helpers.paths import channel_matrices
from oracles import ideal as oracle

UNLIKELY = 1e-4  # the p-value under which a seeded sample counts as from another law


def draw(config, seed=0):
    """A drop: its blocks, its alignment, and each UE's paths as the oracle takes them."""
    cell = Cell(config)
    cell.start(seed)
    source = cell.source
    paths, ends = row(source.paths, 0), source.fading.first_bundle[0] * LANES
    ues = []
    for own in map(slice, ends[:-1], ends[1:]):
        real = paths.power[own] > 0  # the rest is padding
        ues.append(SimpleNamespace(**{k: v[own][real] for k, v in paths._asdict().items()}))
    return SimpleNamespace(source=source, block=cell.block, drop=row(source.drops, 0), ues=ues)


def path_loss_db(ues, config):
    return np.array([-10 * np.log10(ue.power.sum() / oracle.snr_scale(config)) for ue in ues])


CELLS = [
    Config(),
    Config(n_ues=4, beam_pairs=3, n_rbls=9, line_of_sight=True),
    Config(n_ues=5, n_bs_antennas=30, n_bs_beams=7, n_ue_antennas=5, n_ue_beams=3, n_rbls=1),
    Config(n_ues=3, n_bs_antennas=6, n_bs_beams=17, n_ue_antennas=1, n_ue_beams=1, n_rbls=100),
    Config(n_ues=3, n_bs_beams=1, n_ue_beams=40, paths_per_cluster=8, beam_pairs=2),
]


@pytest.mark.parametrize(
    ("n_antennas", "n_beams"), [(128, 32), (16, 4), (30, 7), (8, 8), (6, 17), (1, 1), (16, 1)]
)
def test_the_codebook_is_the_oracles(n_antennas, n_beams):
    beams = sector_codebook(n_antennas, n_beams)
    np.testing.assert_allclose(beams.T, oracle.codebook(n_antennas, n_beams), atol=1e-9)
    np.testing.assert_allclose(np.abs(beams), n_antennas**-0.5)


def test_each_beam_puts_93_7_percent_of_its_power_in_its_sector():
    sines = (2 * np.arange(6400) + 1) / 6400 - 1
    pattern = np.abs(sector_codebook(128, 32) @ oracle.array_response(128, sines).conj()) ** 2
    by_sector = pattern.reshape(32, 32, -1).sum(axis=2)
    np.testing.assert_allclose(np.diag(by_sector) / by_sector.sum(axis=1), 0.937, atol=5e-4)


def test_the_snr_scale_is_power_per_rbl_over_noise():
    assert 10 * np.log10(Config().snr_scale) == pytest.approx(27 - 13.424 + 174 - 66.355, abs=1e-3)


@pytest.mark.parametrize("config", CELLS)
def test_alignment_gives_each_ue_its_best_pairs(config):
    cell = draw(config)
    block, snrs = cell.block(), [oracle.mean_snr(ue, config) for ue in cell.ues]
    pairs = np.concatenate([oracle.align(snr, config.beam_pairs) for snr in snrs])
    preferred, beam_of = np.unique(pairs[:, 0], return_inverse=True)
    beams = oracle.codebooks(config)[0][:, preferred]
    assert cell.drop.pairs.tolist() == pairs.tolist()
    assert block.beam_of.tolist() == beam_of.tolist()
    assert block.ue_of.tolist() == np.repeat(range(config.n_ues), config.beam_pairs).tolist()
    np.testing.assert_allclose(block.beam_gram, beams.conj().T @ beams, atol=1e-9)
    mean_gain = [snrs[ue][preferred, v] for ue, v in zip(block.ue_of, pairs[:, 1], strict=True)]
    np.testing.assert_allclose(block.mean_gain, mean_gain, rtol=1e-6)


@pytest.mark.parametrize("config", CELLS)
def test_the_channel_is_the_full_matrix_between_two_beams(config):
    cell = draw(config)
    block, matrices = cell.block(3), channel_matrices(cell.source, 0, 3)
    bs_book, ue_book = oracle.codebooks(config)
    preferred = bs_book[:, np.unique(cell.drop.pairs[:, 0])]
    for link, (ue, v) in enumerate(zip(block.ue_of, cell.drop.pairs[:, 1], strict=True)):
        expected = ue_book[:, v].conj() @ matrices[ue] @ preferred
        np.testing.assert_allclose(
            block.channel[:, link], expected, atol=1e-8 * np.abs(expected).max()
        )


def test_a_block_is_the_oracles_sum_of_paths_under_new_uniform_phases():
    """With few paths, the phases can be solved for. They must explain every entry."""
    config = Config(paths_per_cluster=3, beam_pairs=2)
    cell = draw(config)
    channels = np.array([cell.block(index).channel for index in range(200)])
    preferred, phases = np.unique(cell.drop.pairs[:, 0]), []
    for ue, paths in enumerate(cell.ues):
        links, columns = [2 * ue, 2 * ue + 1], []
        for path in range(len(paths.power)):
            alone = SimpleNamespace(**{k: v[[path]] for k, v in vars(paths).items()})
            rows = [
                oracle.effective_channel(alone, 0, v, config) for v in cell.drop.pairs[links, 1]
            ]
            columns.append(np.stack(rows, axis=1)[..., preferred].ravel())
        basis, seen = np.transpose(columns), channels[:, :, links].reshape(len(channels), -1).T
        factors = np.linalg.lstsq(basis, seen)[0]
        np.testing.assert_allclose(basis @ factors, seen, atol=1e-8 * np.abs(seen).max())
        np.testing.assert_allclose(np.abs(factors), 1, atol=1e-4)
        phases.extend(factors)
    phases = np.array(phases)  # [paths, blocks]
    assert stats.kstest(np.angle(phases).ravel() / (2 * np.pi) + 0.5, "uniform").pvalue > UNLIKELY
    between_paths = np.abs(phases @ phases.conj().T) / 200 - np.eye(len(phases))
    assert between_paths.max() < 0.3
    assert abs((phases[:, 1:] * phases[:, :-1].conj()).mean()) < 0.04


def test_mean_gain_is_the_mean_over_blocks():
    cell = draw(Config())
    mean = np.mean([np.abs(cell.block(index).channel) ** 2 for index in range(1500)], axis=(0, 1))
    np.testing.assert_allclose(mean, cell.block().mean_gain, rtol=0.12)


def test_a_block_does_not_depend_on_those_read_before():
    cell = draw(Config())
    first = cell.block(10**11).channel
    assert not np.array_equal(cell.block(0).channel, first)
    assert np.array_equal(cell.block(10**11).channel, first)


@cache
def many_ues(line_of_sight):
    config = Config(n_ues=2000, require_coverage=False, line_of_sight=line_of_sight)
    rng = np.random.default_rng(0)
    return draw(config).ues, [oracle.draw_paths(rng, config) for _ in range(config.n_ues)]


STATISTICS = {
    "power": lambda ue: ue.power.sum(),
    "clusters": lambda ue: len(ue.power),
    "largest share": lambda ue: ue.power.max() / ue.power.sum(),
    "first cluster's share": lambda ue: round(ue.power[:20].sum() / ue.power.sum(), 9),
    "a delay": lambda ue: ue.delay_ns[0],
    "delay spread in a cluster": lambda ue: ue.delay_ns[:20].std(),
    "mean delay by power": lambda ue: np.average(ue.delay_ns, weights=ue.power),
    "lag by power": lambda ue: np.average(ue.delay_ns - ue.delay_ns.min(), weights=ue.power),
    "a BS angle": lambda ue: ue.bs_sine[0],
    "a UE angle": lambda ue: ue.ue_sine[0],
    "both angles": lambda ue: ue.bs_sine[0] * ue.ue_sine[0],
    "BS angle spread": lambda ue: ue.bs_sine[:20].std(),
    "UE angle spread": lambda ue: ue.ue_sine[:20].std(),
    "first against last path": lambda ue: abs(ue.bs_sine[0] - ue.bs_sine[-1]),
}


@pytest.mark.parametrize(
    ("name", "line_of_sight"), [*((name, False) for name in STATISTICS), ("power", True)]
)
def test_paths_follow_the_oracles_laws(name, line_of_sight):
    ours, theirs = (list(map(STATISTICS[name], ues)) for ues in many_ues(line_of_sight))
    assert stats.ks_2samp(ours, theirs).pvalue > UNLIKELY


def test_ues_are_uniform_over_the_ring_and_lose_power_by_3d_distance():
    config = Config(n_ues=2000, shadowing_db=0, require_coverage=False)
    cell = draw(config)
    ground = cell.drop.position[:, 0]
    assert stats.kstest((ground**2 - 6**2) / (75**2 - 6**2), "uniform").pvalue > UNLIKELY
    expected = 72 + 29.2 * np.log10(np.hypot(ground, 8.5))
    np.testing.assert_allclose(path_loss_db(cell.ues, config), expected)


def test_line_of_sight_has_its_own_chance_and_path_loss():
    config = Config(n_ues=2000, line_of_sight=True, shadowing_db=0, los_shadowing_db=0)
    cell = draw(config.replace(require_coverage=False))
    distance, loss = np.hypot(cell.drop.position[:, 0], 8.5), path_loss_db(cell.ues, config)
    seen = np.isclose(loss, 61.4 + 20 * np.log10(distance))
    np.testing.assert_allclose(loss[~seen], 72 + 29.2 * np.log10(distance[~seen]))
    for band in (distance < 45, distance >= 45):
        assert seen[band].mean() == pytest.approx(np.exp(-0.0149 * distance[band]).mean(), abs=0.06)


def same_paths(one, other):
    return all(np.array_equal(values, vars(other)[name]) for name, values in vars(one).items())


def test_coverage_draws_again_just_the_ues_under_the_lowest_threshold():
    config = Config(n_ues=200, tx_power_dbm=10)
    ruled, free = draw(config).ues, draw(config.replace(require_coverage=False)).ues

    def covered(ue):
        return oracle.mean_snr(ue, config).max() >= 10**-0.67

    assert all(map(covered, ruled))
    assert not all(map(covered, free))
    assert list(map(same_paths, ruled, free)) == list(map(covered, free))


def test_a_cell_that_covers_nobody_is_an_error():
    with pytest.raises(InputError, match=r"covers almost nobody.*tx_power_dbm"):
        draw(Config(tx_power_dbm=-100))


@pytest.mark.parametrize(
    "change", [{"n_ues": 25}, {"n_ues": 3}, {"n_bs_beams": 11, "n_ue_beams": 8}, {"beam_pairs": 2}]
)
def test_other_sizes_leave_each_ue_as_it_was(change):
    config = Config(require_coverage=False)
    one, other = draw(config), draw(config.replace(**change))
    assert all(map(same_paths, one.ues, other.ues))
    matrices = [channel_matrices(cell.source, 0, 5)[:3] for cell in (one, other)]
    np.testing.assert_array_equal(*matrices)


def test_no_ue_comes_twice_in_nearby_seeds():
    seeds = [*range(30), 2**32, 2**63, 2**64 - 1]
    delays = [ue.delay_ns[0] for seed in seeds for ue in draw(Config(), seed).ues]
    assert len(set(delays)) == len(delays)
