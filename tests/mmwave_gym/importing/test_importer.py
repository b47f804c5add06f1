"""Importing channels from other tools, and running on them."""

import copy
import pickle
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import baselines
from mmwave_gym import Config, import_channels
from mmwave_gym.checks import InputError
from mmwave_gym.radio.clustered import ClusteredSource
from mmwave_gym.radio.codebook import sector_codebook
from mmwave_lab import evaluate

from helpers.paths import channel_matrices

ENV = "mmwave_gym:MmWave-v0"
SIZES = {"n_rbls": 3, "n_bs_antennas": 8, "n_ue_antennas": 2, "n_bs_beams": 6, "n_ue_beams": 2}
# Most of these import a single drop, which is a test drop, and some give it no fading.
pytestmark = pytest.mark.filterwarnings("ignore:.*(no training drops|time samples|every path)")


def noise(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def matrices(n_drops=1, n_blocks=4):
    """[drops, mega blocks, 5 UEs, RBLs, UE antennas, BS antennas] for SIZES, as SNRs."""
    return noise(n_drops, n_blocks, 5, 3, 2, 8)


def load(responses, **options):
    return import_channels(responses, **{"layout": "plain", "scale": "snr", **SIZES, **options})


def first_block(channels, seed=0, **options):
    env = gym.make(ENV, channels=channels, **options).unwrapped
    env.reset(seed=seed)
    return env.mega_block()


def play(env, seed):
    """Return the throughputs [steps, UEs] of an episode of seeded random actions."""
    env.reset(seed=seed)
    rng, config = np.random.default_rng(seed), env.unwrapped.config
    actions = rng.uniform(-1, 1, (config.n_blocks, config.n_slots)).astype(np.float32)
    return np.array([env.step(action)[4]["throughput"] for action in actions])


def export(config, n_drops):
    """Return the built-in model's matrices in the plain layout, and its alignment."""
    source = ClusteredSource(config, n_drops)
    source.draw(np.arange(n_drops), np.arange(n_drops, dtype=np.uint64))
    blocks = range(config.n_blocks)
    full = [[channel_matrices(source, drop, i) for i in blocks] for drop in range(n_drops)]
    return np.array(full), source.drops.pairs.reshape(n_drops, config.n_ues, -1, 2)


# d drop, t time, u UE, f frequency, r receive antenna, s send antenna, b BS
AS_THE_TOOL_GIVES = {
    "plain": lambda g: g,
    "sionna": lambda g: np.einsum("bdtufrs->durbstf", g[None]),
    "sionna-rt": lambda g: [np.einsum("btufrs->urbstf", drop[None]) for drop in g],
    "deepmimo": lambda g: (np.einsum("tufrs->ursft", drop) / np.sqrt(512) for drop in g),
}


@pytest.mark.parametrize("layout", AS_THE_TOOL_GIVES)
@pytest.mark.parametrize(
    "config",
    [
        Config(n_blocks=5),
        Config(n_blocks=9, n_ues=7, beam_pairs=2, precoder="none", n_rbls=8, n_bs_antennas=32),
    ],
    ids=["default", "two-pairs"],
)
def test_the_built_in_model_survives_a_round_trip(layout, config, tmp_path):
    full, alignment = export(config, n_drops=2)
    import_channels(
        AS_THE_TOOL_GIVES[layout](full / np.sqrt(config.snr_scale)),
        layout=layout,
        scale="gain",
        n_subcarriers=512 if layout == "deepmimo" else None,
        alignment=alignment,
        config=config,
    ).save(tmp_path / "channels.npz")
    built_in = gym.make(ENV, config=config)
    imported = gym.make(ENV, channels=tmp_path / "channels.npz", split="all")
    for seed in range(2):
        built_in.reset(seed=seed), imported.reset(seed=seed)
        ours, theirs = built_in.unwrapped.mega_block(), imported.unwrapped.mega_block()
        np.testing.assert_allclose(theirs.channel, ours.channel, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(theirs.beam_gram, ours.beam_gram, atol=1e-12)
        # Storage rounds a channel by about 1e-7, which moves an SINR across an MCS threshold about
        # once in a million. None of these few thousand does, so the match is exact.
        expected = play(built_in, seed)
        assert expected.sum() > 0
        np.testing.assert_array_equal(play(imported, seed), expected)


def test_every_baseline_scores_the_same_after_a_round_trip():
    config = Config(n_ues=5, n_rf_chains=2, n_blocks=8, n_rbls=6, n_bs_antennas=32)
    full, alignment = export(config, n_drops=2)
    options = {"alignment": alignment, "shares": (0, 0, 1), "config": config}
    channels = import_channels(full, layout="plain", scale="snr", **options)
    others = ("m-lwdf", "max-weight", "frame-aware", "frame-search", "frame-robust")  # for traffic
    others += (
        "coordinated-beams",
        "coordinated",
        "common-plan",
        "priced",
        "priced-plan",
        "isolated",
    )
    # These read the long-term gains, which an import can only estimate.
    others += ("sticky", "predictive", "predictive-tuned", "greedy-forecast", "least-power")
    names = [name for name in baselines.NAMES if name not in others]
    built_in = evaluate(names, config, drops=2)
    imported = evaluate(names, channels=channels)
    for name in names:
        assert built_in.policies[name].gm.max() > 0
        np.testing.assert_allclose(
            imported.policies[name].gm, built_in.policies[name].gm, rtol=1e-6
        )


@pytest.mark.parametrize("beam_pairs", [1, 3])
def test_own_codebooks_are_aligned_on_sample_means(beam_pairs):
    g, w, v = matrices()[0], noise(7, 8, seed=1), noise(3, 2, seed=2)
    channels = import_channels(
        g,
        layout="plain",
        scale="snr",
        bs_codebook=w,
        ue_codebook=v,
        n_rbls=3,
        beam_pairs=beam_pairs,
    )
    w, v = (beams / np.linalg.norm(beams, axis=1, keepdims=True) for beams in (w, v))
    h = np.einsum("cr,tufrs,bs->tfubc", v.conj(), g, w)
    mean = (np.abs(h) ** 2).mean(axis=(0, 1))
    best = np.argsort(-mean.reshape(5, -1))[:, :beam_pairs].ravel()
    (bs_beam, ue_beam), ue = np.divmod(best, 3), np.repeat(np.arange(5), beam_pairs)
    beams, beam_of = np.unique(bs_beam, return_inverse=True)

    block = first_block(channels)
    np.testing.assert_array_equal(block.beam_of, beam_of)
    np.testing.assert_array_equal(block.ue_of, ue)
    links = (ue[:, None], beams, ue_beam[:, None])
    np.testing.assert_allclose(block.channel, h[0][:, *links], rtol=1e-6)
    np.testing.assert_allclose(block.mean_gain, mean[links], rtol=1e-6)
    np.testing.assert_allclose(block.beam_gram, w[beams].conj() @ w[beams].T, atol=1e-12)


def test_a_gain_becomes_the_snr_of_the_link_budget():
    one = {"n_bs_antennas": 1, "n_ue_antennas": 1, "n_bs_beams": 1, "n_ue_beams": 1}
    g = np.full((2, 1, 10, 1, 1), 1e-5 + 0j)  # a path loss of 100 dB
    channels = load(g, scale="gain", n_rbls=10, tx_power_dbm=20, **one)
    snr_db = 20 - 10 - 100 + 174 - 10 * np.log10(4.32e6)
    np.testing.assert_allclose(20 * np.log10(np.abs(first_block(channels).channel)), snr_db, 1e-6)


def test_memory_stays_far_under_the_size_of_the_matrices():
    g = np.broadcast_to(noise(22, 16, 128).astype(np.complex64), (50, 10, 22, 16, 128))
    sector_codebook(128, 32)
    tracemalloc.start()
    try:
        channels = import_channels(g, layout="plain", scale="snr")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert channels.config().n_blocks == 50
    assert peak < g.nbytes / 8


def test_torch_tensors_are_read():
    torch = pytest.importorskip("torch")
    g = matrices()
    tensor = torch.tensor(g.conj(), requires_grad=True).conj()
    np.testing.assert_array_equal(first_block(load(tensor)).channel, first_block(load(g)).channel)


@pytest.mark.parametrize(
    ("n_drops", "shares", "counts"),
    [
        (1, (0.6, 0.2, 0.2), (0, 0, 1)),
        (2, (0.6, 0.2, 0.2), (1, 0, 1)),
        (3, (0.6, 0.2, 0.2), (1, 1, 1)),
        (10, (0.6, 0.2, 0.2), (6, 2, 2)),
        (3, (0, 0, 1), (0, 0, 3)),
        (3, (1, 0, 0), (3, 0, 0)),
        (5, (0, 0.5, 0.5), (0, 3, 2)),
        (4, (0.01, 0, 0.99), (1, 0, 3)),
    ],
)
def test_the_parts_share_out_the_drops_in_order(n_drops, shares, counts):
    g = matrices(n_drops)
    channels, each = load(g, shares=shares), iter(g)
    for split, count in zip(("train", "validation", "test"), counts, strict=True):
        if not count:
            with pytest.raises(InputError, match=f"no {split} drops"):
                channels.part(split)
            continue
        assert channels.part(split).n_drops == count
        for seed in range(count):
            expected = first_block(load(next(each))).channel
            for alias in (seed, seed + count * 2**59):
                found = first_block(channels, alias, split=split).channel
                np.testing.assert_array_equal(found, expected)


def test_an_env_keeps_to_the_training_drops():
    channels = load(matrices(5))
    everything = gym.make(ENV, channels=channels, split="all")
    firsts = [everything.reset(seed=seed)[0].tobytes() for seed in range(5)]
    env = gym.make(ENV, channels=channels)
    seen = {env.reset(seed=seed)[0].tobytes() for seed in [*range(10), *[None] * 30]}
    assert seen == set(firsts[:3])


def test_static_channels_repeat():
    g = np.einsum("ufrs->ursf", matrices()[0, 0])
    channels = load(g, layout="deepmimo", n_subcarriers=1, static=True)
    assert channels.config().n_blocks == Config().n_blocks
    env = gym.make(ENV, channels=channels, n_blocks=150).unwrapped
    assert play(env, 0).shape == (150, 5)
    np.testing.assert_array_equal(env.mega_block().channel, first_block(channels).channel)


def test_n_blocks_keeps_the_first_blocks():
    g = matrices()
    whole = play(gym.make(ENV, channels=load(g)), 0)
    np.testing.assert_array_equal(play(gym.make(ENV, channels=load(g), n_blocks=2), 0), whole[:2])
    aligned = {"alignment": [[[[ue, 0]] for ue in range(5)]]}
    short, cut = load(g, n_blocks=2, **aligned), load(g[:, :2], **aligned)
    np.testing.assert_array_equal(*(play(gym.make(ENV, channels=c), 0) for c in (short, cut)))


@pytest.mark.parametrize("name", [ENV, "mmwave_gym:MmWaveDiscrete-v0"])
def test_the_vector_env_equals_single_envs(name):
    channels = load(matrices(5), n_rf_chains=2)
    native = gym.make_vec(name, 3, channels=channels, n_threads=2)
    singles = gym.make_vec(name, 3, vectorization_mode="sync", channels=channels)
    np.testing.assert_array_equal(native.reset(seed=1)[0], singles.reset(seed=1)[0])
    native.action_space.seed(0)
    for _ in range(12):
        action = native.action_space.sample()
        for ours, theirs in zip(native.step(action)[:4], singles.step(action)[:4], strict=True):
            np.testing.assert_array_equal(ours, theirs)
    native.close()


def test_the_env_passes_the_checker_and_can_be_copied():
    env = gym.make(ENV, channels=load(matrices(5))).unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=2)
    action = np.linspace(-1, 1, 5)
    env.step(action)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = env.step(action)
    for other in copies:
        np.testing.assert_equal(other.step(action), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_ues": 6}, "n_ues must be 5 with these channels, not 6"),
        ({"tx_power_dbm": 30}, "tx_power_dbm must be 27.0"),
        ({"radius_m": 30}, "radius_m must be 75.0"),
        ({"n_blocks": 5}, "n_blocks must be at most 4"),
        ({"config": Config()}, "n_ues must be 5"),
        ({"split": "tset"}, "Did you mean 'test'"),
        ({"channels": np.ones(3)}, "a ChannelSet from import_channels"),
    ],
)
def test_options_that_contradict_the_channels_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(ENV, **{"channels": load(matrices()), **options})


def spoiled(value):
    g = matrices(2)
    g[1, 2, 3, 1, 0, 0] = value
    return g


PAIRS = np.zeros((1, 5, 1, 2), int)


@pytest.mark.parametrize(
    ("responses", "options", "message"),
    [
        (matrices(), {"layout": "siona"}, "Did you mean 'sionna'"),
        (matrices(), {"scale": 1.0}, "scale must be one of"),
        (matrices(), {"n_rlbs": 3}, "Did you mean 'n_rbls'"),
        (matrices(), {"layout": "sionna"}, r"cannot have shape \[1, 4, 5, 3, 2, 8\]"),
        (matrices(), {"layout": "sionna-rt"}, "from one BS, not 5"),
        (matrices()[:, :, :0], {}, "cannot have shape"),
        (matrices().swapaxes(-1, -2), {}, "8 UE antennas, but n_ue_antennas is 2"),
        (matrices()[:, :, :, :1], {}, "1 RBLs, but n_rbls is 3"),
        ([matrices(), matrices()[:, :, :4]], {}, "Drop 1 has 4 UEs"),
        (matrices(), {"n_blocks": 100}, "too few mega blocks: 4"),
        ([matrices(), matrices(1, 3)], {}, "Drop 1 has too few mega blocks: 3"),
        (matrices(1, 1), {}, "static=True"),
        (matrices(), {"static": True}, "needs one time sample"),
        (spoiled(np.nan), {}, "drop 1, UE 3, mega block 2, RBL 1"),
        (spoiled(1j * np.inf), {}, "must be finite"),
        (spoiled(1e300), {}, "drop 1, UE 3 is over 300 dB"),
        ((matrices().real, matrices().imag), {}, "must be complex"),
        ([], {}, "no drops"),
        ("channels.npy", {}, "must be an array"),
        (None, {}, "must be an array"),
        (matrices().tolist(), {}, "must hold arrays"),
        (matrices(), {"layout": "deepmimo"}, "ofdm.subcarriers"),
        (matrices(), {"n_subcarriers": 512}, "always and only"),
        (matrices(), {"bs_codebook": noise(8, 6)}, r"\[beams=6, antennas=8\]"),
        (matrices(), {"ue_codebook": np.zeros((2, 2))}, "ue_codebook's norms"),
        (matrices(), {"alignment": PAIRS + 2}, "must be from 0 to 1"),
        (matrices(), {"alignment": PAIRS - 1}, "must be from 0 to 5"),
        (matrices(), {"alignment": PAIRS + 0.5}, "integers"),
        (matrices(), {"alignment": PAIRS[:, :4]}, "cover 5 UEs"),
        (matrices(), {"alignment": PAIRS.repeat(2, axis=2)}, "one pair twice"),
        (matrices(), {"alignment": PAIRS.repeat(2, axis=0)}, "covers 2 drops, not 1"),
        (matrices(2), {"alignment": PAIRS}, "responses holds more"),
        (matrices(), {"shares": (60, 20, 20)}, "sum to 1"),
    ],
)
def test_bad_input_names_its_cause(responses, options, message):
    with pytest.raises(InputError, match=message):
        load(responses, **options)


@pytest.mark.parametrize(("factor", "scale"), [(1, "gain"), (1e-6, "snr")])
def test_a_wrong_scale_gets_a_warning(factor, scale):
    with pytest.warns(UserWarning, match=f"Is scale='{scale}' right"):
        load(matrices() * factor, scale=scale)


def test_the_right_scale_gets_none():
    with warnings.catch_warnings(action="error"):
        assert load(matrices() * 1e-6, scale="gain").n_drops == 1


@pytest.mark.parametrize("precoder", ["zf", "none"])
@pytest.mark.parametrize(
    ("ues", "factor", "message"),
    [
        (2, 0, "No signal reaches UE 2 of drop 0"),
        (2, 1e-3, "under the lowest MCS threshold .* UE 2 of drop 0"),
        (slice(None), 0, "No signal .* and 2 more"),
    ],
)
def test_a_ue_without_signal_is_reported_and_never_nan(ues, factor, message, precoder):
    g = matrices()
    g[:, :, ues] *= factor
    with pytest.warns(UserWarning, match=message):
        env = gym.make(ENV, channels=load(g), precoder=precoder)
    env.reset(seed=0)
    for _ in range(4):
        observation, reward, _, _, info = env.step(np.zeros(5, np.float32))
        assert np.isfinite([*observation, reward, *info["throughput"]]).all()
        assert info["throughput"][2] == info["gm_mbps"] == 0
