"""The laws of fading, report noise and traffic; what stays hidden; and what is conserved."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from scipy import special, stats

import baselines
from mmwave_gym import TASKS, Config, split_observation
from mmwave_gym.cell import queues, traffic
from mmwave_gym.cell.cells import Cell
from mmwave_gym.compiled.lanes import LANES

from helpers.blocks import channel_set, complex_normal
from helpers.paths import paths_in_block
from oracles import ideal as oracle

ENV = "mmwave_gym:MmWave-v0"
UNLIKELY = 1e-4  # the p-value under which a seeded sample counts as from another law


def started(config, seed=0):
    cell = Cell(config)
    cell.start(seed)
    return cell


def play(n_drops, boost=0, **fields):
    """Return the heuristic's infos, stacked as [steps, drops, ...]."""
    envs, infos = gym.make_vec(ENV, n_drops, **fields), []
    observation = envs.reset(seed=0)[0]
    for _ in range(envs.config.n_blocks):
        seen = split_observation(observation)
        observation, reward, _, _, info = envs.step(
            seen.relative_coefficient * (1 + boost * seen.chosen_last)
        )
        infos.append(info | {"reward": reward})
    stacked = {name: np.array([info[name] for info in infos]) for name in infos[0]}
    return SimpleNamespace(**stacked, cells=envs._cells)


NO_MARGIN = {"margin_db": 0, "margin_step_db": 0}


@pytest.mark.parametrize(
    ("fields", "mean", "error"),
    [
        ({"task": "walking"}, 44.6, 1.2),
        ({"task": "walking", **NO_MARGIN}, 28.6, 0.9),
        ({"task": "walking", "report_delay": 0, "report_noise": 0, **NO_MARGIN}, 66.9, 1.6),
        ({"task": "sounding"}, 33.7, 0.9),
        ({"task": "sounding", "boost": 2}, 38.5, 1.0),
        ({"task": "xr"}, 0.802, 0.006),
        ({"task": "xr", "priority": "m-lwdf"}, 0.763, 0.007),
        ({"task": "xr", "priority": "proportional-fair"}, 0.748, 0.007),
        ({"task": "xr", "priority": "max-weight"}, 0.743, 0.007),
        ({"fading": "delays"}, 67.5, 1.2),
    ],
    ids=str,
)
def test_the_heuristic_scores_as_in_a_second_model_of_the_same_description(fields, mean, error):
    run = play(150, **fields)
    scores = run.on_time[-1].sum(1) / run.due[-1].sum(1) if mean < 1 else run.gm_mbps[-1]
    assert abs(scores.mean() - mean) < 3 * np.hypot(error, stats.sem(scores))


@pytest.mark.parametrize("speed_kmh", [1, 3])
def test_doppler_fading_has_clarkes_autocorrelation(speed_kmh):
    """With one path each and uniform headings, the mean over UEs is J₀(2π·f_D·τ)."""
    sizes = {"n_ues": 4000, "n_rbls": 1, "n_bs_beams": 1, "n_bs_antennas": 1}
    config = Config(
        fading="doppler", speed_kmh=speed_kmh, mean_clusters=0, paths_per_cluster=1, **sizes
    )
    cell = started(config)
    entries = np.array([cell.block(t).channel.ravel() for t in range(8)])
    turned = entries / entries[0]
    np.testing.assert_allclose(turned, turned[1] ** np.arange(8)[:, None], atol=1e-9)
    turns = speed_kmh / 3.6 * 28e9 / 299_792_458 * 0.005 * np.arange(8)
    np.testing.assert_allclose(turned.mean(axis=1), special.j0(2 * np.pi * turns), atol=0.045)


def test_a_paths_doppler_shift_follows_its_angle_and_its_ues_one_heading():
    paths = started(Config(fading="doppler", n_ues=1, mean_clusters=4)).source.paths
    real = paths.power[0] > 0
    sine, along = (
        paths.ue_sine[0, real],
        paths.spin[0, real] / (3 / 3.6 * 0.005 * 28e9 / 299_792_458),
    )
    # With along = cos(θ - ψ): along² - 2·along·sin θ·sin ψ + sin²θ = cos²ψ.
    basis = np.column_stack([2 * along * sine, np.ones(len(sine))])
    (sin_psi, cos_squared), residual, *_ = np.linalg.lstsq(basis, along**2 + sine**2)
    assert residual < 1e-18 and sin_psi**2 + cos_squared == pytest.approx(1)


@pytest.mark.parametrize("fading", ["delays", "doppler"])
def test_every_fading_is_the_oracles_sum_of_its_paths(fading):
    config = Config(fading=fading, n_ues=3, beam_pairs=2, paths_per_cluster=7)
    cell = started(config)
    pairs, ends = cell.source.drops.pairs[0], cell.source._phases.first_bundle[0] * LANES
    for index in (4, 1, 4):
        channel, (paths, turns) = cell.block(index).channel, paths_in_block(cell.source, 0, index)
        for link, (_, ue_beam) in enumerate(pairs):
            own = slice(*ends[link // 2 : link // 2 + 2])
            ue = SimpleNamespace(**{name: part[own] for name, part in paths._asdict().items()})
            expected = oracle.effective_channel(ue, 2 * np.pi * turns[own], ue_beam, config)
            expected = expected[:, np.unique(pairs[:, 0])]
            np.testing.assert_allclose(channel[:, link], expected, atol=1e-7 * abs(expected).max())


def test_redrawn_delays_follow_the_oracles_laws_and_keep_the_mean_gain():
    config = Config(fading="delays", n_ues=1, mean_clusters=6)
    cell, rng = started(config, seed=1), np.random.default_rng(0)
    mean = cell.source.paths.power[0]
    real, n_clusters = mean > 0, (mean > 0).sum() // 20
    assert n_clusters > 1 and np.ptp(mean[real]) == 0
    ours = [paths_in_block(cell.source, 0, index)[0] for index in range(3000)]
    np.testing.assert_allclose([paths.power.sum() for paths in ours], mean.sum())
    theirs = []
    for _ in ours:
        lag, cluster_share = oracle.draw_shares(rng, n_clusters, 200, config)
        delay, share = oracle.draw_shares(rng, 20, 20, config)
        theirs.append((lag[0] + delay[0], cluster_share[0] * share[0]))
    delays, shares = np.transpose([(p.delay_ns[25], p.power[25] / mean.sum()) for p in ours])
    for one, other in zip(
        (delays, shares, delays * shares), (*np.transpose(theirs), np.prod(theirs, 1)), strict=True
    ):
        assert stats.ks_2samp(one, other).pvalue > UNLIKELY
    gains = [np.mean(np.abs(cell.block(index).channel) ** 2) for index in range(3000)]
    assert abs(np.mean(gains) - cell.block().mean_gain.item()) < 4 * stats.sem(gains)


def test_dividing_by_paths_weakens_the_channel_before_coverage():
    plain, divided = (
        started(Config(require_coverage=False, divide_by_paths=on)).block() for on in (False, True)
    )
    np.testing.assert_allclose(divided.channel * 20**0.5, plain.channel, rtol=1e-7)
    block = started(Config(divide_by_paths=True, n_ues=300)).block()
    assert block.mean_gain.max(axis=1).min() >= 10**-0.67


def test_report_noise_is_white_and_a_held_report_stays_as_it_came():
    config = TASKS["sounding"].replace(report_noise=0.3, report_delay=2)
    cell, truth = started(config), started(config.with_exact_knowledge())
    scheduler, noises = baselines.make("random", config), {}
    for t in range(25):
        block = cell.block()
        factor = 10 ** (-block.margin_db / 20)
        np.testing.assert_allclose(block.channel, block.report * factor[:, None], rtol=1e-12)
        for beam, taken in enumerate(t - block.report_age):
            noise = block.report[..., beam] - truth.block(taken).channel[..., beam]
            np.testing.assert_array_equal(noises.setdefault((taken, beam), noise), noise)
        cell.play(scheduler.schedule(block))
    noise = np.array(list(noises.values())) / 0.15**0.5
    for part in (noise.real, noise.imag, (noise.real + noise.imag) / 2**0.5):
        assert stats.kstest(part.ravel(), "norm").pvalue > UNLIKELY
    for axis in range(3):
        for lag in (1, 8):
            assert abs(np.mean(noise * np.roll(noise, lag, axis).conj())) < 0.06


def test_nothing_random_follows_an_action():
    fields = {"task": "xr", "report_noise": 0.2, "n_blocks": 20}
    one, other = play(3, **fields), play(3, boost=-2, **fields)
    assert (one.throughput != other.throughput).any()
    np.testing.assert_array_equal(one.arrived_mbit, other.arrived_mbit)
    np.testing.assert_array_equal(one.due, other.due)
    np.testing.assert_array_equal(one.cells.mega_block(1).report, other.cells.mega_block(1).report)


def test_xr_frames_have_their_sizes_and_times():
    sent = play(60, task="xr").arrived_mbit  # At 60 Hz no block has two frames of one UE.
    limit = 0.5 / 0.105
    sizes = (sent[sent > 0] / 0.5 - 1) / 0.105
    assert stats.kstest(sizes, stats.truncnorm(-limit, limit).cdf).pvalue > UNLIKELY
    assert sent[2:].mean() / 0.005 == pytest.approx(30, rel=0.005)
    rng, period = np.random.default_rng(0), 1000 / 60
    times = rng.uniform(0, period, (20_000, 1)) + period * np.arange(2)
    blocks = np.ceil((times + 2 * stats.truncnorm(-2, 2).rvs(times.shape, rng)) / 5)
    ours = np.argsort(sent == 0, axis=0, kind="stable")[:2].reshape(2, -1)
    assert stats.ks_2samp(ours[0], blocks[:, 0]).pvalue > UNLIKELY
    assert stats.ks_2samp(ours[1] - ours[0], blocks[:, 1] - blocks[:, 0]).pvalue > UNLIKELY


@pytest.mark.filterwarnings("ignore:overflow")
def test_every_frame_comes_once_in_the_first_block_after_its_jittered_time():
    model, key, sizes = traffic.Traffic(True, 2.3, 1.0), np.uint64(5), np.zeros(20)
    times = np.array([traffic.frame_time(model, key, frame) for frame in range(800)])
    jitter = (times - np.arange(800) / 2.3) * 5
    assert 7.5 < np.ptp(jitter) <= 8
    assert (
        stats.kstest(jitter - jitter.mean(), stats.truncnorm(-2, 2, scale=2).cdf).pvalue > UNLIKELY
    )
    counts = [traffic.draw_packets(model, key, index, sizes) for index in range(300)]
    assert counts == np.bincount(np.ceil(times).astype(int))[:300].tolist()
    assert max(counts) <= model.most_packets(1)


def test_files_arrive_as_a_poisson_process():
    counts = play(40, traffic="ftp", file_mbit=0.25, load_mbps=40).arrived_mbit / 0.25
    assert not counts[0].any() and (counts == counts.round()).all()
    seen = np.bincount(np.minimum(counts[1:], 4).astype(int).ravel())
    law = stats.poisson(0.8)
    assert stats.chisquare(seen, seen.sum() * np.r_[law.pmf(range(4)), law.sf(3)]).pvalue > UNLIKELY
    assert abs(np.corrcoef(counts[1:-1].ravel(), counts[2:].ravel())[0, 1]) < 0.02


@pytest.mark.parametrize(
    "fields",
    [
        {"task": "xr"},
        {"task": "xr", "load_mbps": 500, "frame_rate_hz": 900, "deadline_ms": 40},
        {"task": "sounding", "traffic": "ftp", "deadline_ms": 200, "beam_pairs": 2},
    ],
    ids=str,
)
def test_every_bit_is_delivered_dropped_or_still_queued(fields):
    run = play(6, **fields)
    state = run.cells.state
    dropped, fresh = (state.queues.amounts[..., part] for part in (queues.DROPPED, queues.FRESH))
    accounted = run.throughput.sum(0) * 0.005 + dropped + state.backlog - fresh
    np.testing.assert_allclose(accounted, run.arrived_mbit.sum(0), atol=1e-6)
    assert dropped.any() and (run.on_time <= np.minimum(run.due, run.completed.cumsum(0))).all()
    if run.cells.config.reward == "on-time":
        np.testing.assert_array_equal(run.reward, run.completed.sum(axis=-1))


@pytest.mark.parametrize("target", [0.03, 0.3])
def test_the_outer_loop_settles_at_its_target(target):
    run = play(6, task="walking", target_error_rate=target, n_blocks=600)
    assert run.failures[200:].sum() / run.streams[200:].sum() == pytest.approx(target, rel=0.1)


@pytest.mark.parametrize("name", ["agent", "heuristic", "greedy", "sticky", "predictive"])
@pytest.mark.parametrize("precoder", ["zf", "none"])
def test_a_channel_that_was_not_reported_changes_nothing_that_decides(name, precoder):
    rng = np.random.default_rng(0)
    fields = {"report_delay": 2, "sounding": "in-use", "report_noise": 0.1, "n_rf_chains": 2}
    links = {"beam_of": np.arange(5), "ue_of": np.arange(5), "beam_gram": np.eye(5)}

    def seen(channel):
        """Return each block's beams, and all that was shown and decided before it was sent."""
        channels = channel_set(SimpleNamespace(channel=channel, **links))
        config = channels.config(precoder=precoder, margin_db=2, margin_step_db=1, **fields)
        env = gym.make(ENV, config=config, channels=channels, split="all").unwrapped
        observation, cell = env.reset(seed=0)[0], Cell(config, channels)
        scheduler = baselines.make("heuristic" if name == "agent" else name, config)
        cell.start(0)
        for _ in channel:
            block = env.mega_block() if name == "agent" else cell.block()
            chosen = scheduler.schedule(block)
            shown = [block.channel, block.report, block.weight, block.mean_gain, chosen.power]
            yield chosen.beams, np.concatenate([np.ravel(a) for a in [*shown, observation]])
            if name == "agent":
                observation = env.step(np.isin(range(5), chosen.beams))[0]
            else:
                cell.play(chosen)

    channel = complex_normal(rng, 10, 4, 5, 5) * (1 + 20 * np.eye(5))
    before, other = list(seen(channel)), channel.copy()
    for t in range(1, 9):  # No pilot and no stream met these entries.
        other[t][..., np.setdiff1d(range(5), before[t][0])] *= -3j
    other[9] *= 0.01  # The last block is sent, but what comes of it is too late to be known.
    for (_, one), (_, again) in zip(before, seen(other), strict=True):
        np.testing.assert_array_equal(one, again)
    other[4] *= 2
    assert (list(seen(other))[6][1] != before[6][1]).any()
