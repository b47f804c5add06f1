"""The file of a ChannelSet."""

import json

import gymnasium as gym
import numpy as np
import pytest

from mmwave_gym import ChannelSet
from mmwave_gym.checks import FORMAT_VERSION, InputError

from helpers import DATA

SAMPLE = DATA / "channels-v1.npz"


def entries(path=SAMPLE):
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def test_format_version_1_still_opens():
    channels, stored = ChannelSet.load(SAMPLE), entries()
    assert stored["format_version"] == 1
    assert repr(channels) == (
        "<ChannelSet of 3 train, 1 validation, 1 test drops: 4 UEs, 3 RBLs, 6 mega blocks>"
    )
    env = gym.make("mmwave_gym:MmWave-v0", channels=SAMPLE, split="test").unwrapped
    env.reset(seed=0)
    beams, beam_of = np.unique(stored["pairs"][4, :, 0], return_inverse=True)
    for expected in stored["channel"][4]:
        block = env.mega_block()
        np.testing.assert_array_equal(block.channel, np.moveaxis(expected[:, : len(beams)], -1, 0))
        np.testing.assert_array_equal(block.beam_of, beam_of)
        info = env.step(np.zeros(4))[4]
    assert info["throughput"].sum() > 0


def test_saving_keeps_everything_and_replaces_nothing_unasked(tmp_path):
    channels, path = ChannelSet.load(SAMPLE), tmp_path / "new" / "copy"
    channels.save(path)
    saved, sample = entries(path), entries()
    assert (
        json.loads(str(saved.pop("config"))).items()
        >= json.loads(str(sample.pop("config"))).items()
    )
    np.testing.assert_equal(saved, sample | {"format_version": FORMAT_VERSION})
    with pytest.raises(InputError, match="exists"):
        channels.part("test").save(path)
    assert ChannelSet.load(path).n_drops == 5
    channels.part("test").save(path, overwrite=True)
    assert entries(path)["split"].tolist() == [0, 0, 1]
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format_version", lambda v: FORMAT_VERSION + 1, "Upgrade mmwave-gym"),
        ("format_version", None, "not ours"),
        ("pairs", None, "no entry 'pairs'"),
        ("pairs", lambda v: v + 8, "must be from 0 to 7"),
        ("pairs", lambda v: -v, "must be from 0 to 7"),
        ("pairs", lambda v: v * 1.0, "integers"),
        ("pairs", lambda v: v[1:], "drops=4"),
        ("pairs", lambda v: v.astype(object), "cannot be read"),
        ("channel", lambda v: v * np.nan, "must be finite"),
        ("channel", lambda v: v * 1e20, "abs"),
        ("channel", lambda v: v[:, 1:], "blocks=6"),
        ("channel", lambda v: v[:, :, 1:], "links=4"),
        ("channel", lambda v: v[:, :, :, 1:], "a slot for each"),
        ("channel", lambda v: np.tile(v, 9), "RBLs=3"),
        ("codebook_gain", lambda v: -v, "codebook_gain must be from 0"),
        ("codebook_gain", lambda v: v[..., 1:], "beams=8"),
        ("bs_codebook", lambda v: v[1:], "beams=8"),
        ("bs_codebook", lambda v: v * 0, "norms"),
        ("split", lambda v: v + 1, "sum to 5"),
        ("split", lambda v: [7, -3, 1], "sum to 5"),
        ("static", lambda v: ~v, "blocks=1"),
        ("linear", lambda v: [1, 2], "true or false"),
        ("config", lambda v: str(v)[:-1], "JSON object"),
        ("config", lambda v: '{"n_ues": 0}', "n_ues must be"),
    ],
)
def test_a_wrong_entry_is_refused(name, change, message, tmp_path):
    stored = entries()
    value = stored.pop(name)
    np.savez(tmp_path / "bad.npz", **stored, **({name: change(value)} if change else {}))
    with pytest.raises(InputError, match=rf"bad\.npz.*{message}"):
        ChannelSet.load(tmp_path / "bad.npz")


def test_a_missing_foreign_or_cut_file_is_refused(tmp_path):
    whole, path = SAMPLE.read_bytes(), tmp_path / "bad.npz"
    for missing in (path, tmp_path):
        with pytest.raises(InputError, match="is not a file"):
            ChannelSet.load(missing)
    np.save(tmp_path / "array.npy", np.ones(3))
    for content in (b"", b"text", (tmp_path / "array.npy").read_bytes(), whole[:999], whole[:-9]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="cannot be read"):
            ChannelSet.load(path)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    whole, path, rng = SAMPLE.read_bytes(), tmp_path / "bad.npz", np.random.default_rng(0)
    refused = 0
    for place in rng.integers(len(whole), size=200):
        content = bytearray(whole)
        content[place] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        try:
            ChannelSet.load(path)
        except InputError:
            refused += 1
        else:
            np.testing.assert_equal(entries(path), entries())
    assert refused > 150
