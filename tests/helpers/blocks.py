"""Mega blocks for tests: random ones, and the worked cases."""

import json

import numpy as np

from mmwave_gym import ChannelSet, Config, MegaBlock

from helpers import DATA


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_block(
    rng, n_rbls, n_ues, n_beams, beam_pairs=1, *, snr_db=(0, 35), leakage_db=(-30, -3), **fields
):
    """A block with Rayleigh fading, unequal averages and beams that are not orthogonal.

    Each link's mean SNR is uniform over `snr_db`, and other beams reach it `leakage_db` weaker.
    Every beam is some link's, so there are min(n_beams, links) of them. `fields` go to MegaBlock.
    """
    n_links = n_ues * beam_pairs
    n_beams = min(n_beams, n_links)
    beam_of = rng.permutation(np.r_[:n_beams, rng.integers(n_beams, size=n_links - n_beams)])
    gain_db = rng.uniform(*leakage_db, (n_links, n_beams))
    gain_db[np.arange(n_links), beam_of] = 0
    gain_db += rng.uniform(*snr_db, (n_links, 1))
    beams = complex_normal(rng, 4 * n_beams + 8, n_beams)
    beams /= np.linalg.norm(beams, axis=0)
    drawn = {
        "channel": 10 ** (gain_db / 20) * complex_normal(rng, n_rbls, n_links, n_beams),
        "beam_of": beam_of,
        "beam_gram": beams.conj().T @ beams,
        "average_rate": np.exp(rng.uniform(np.log(1), np.log(50), n_ues)),
        "ue_of": np.repeat(np.arange(n_ues), beam_pairs),
    }
    return MegaBlock(**drawn | fields)


def joined(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


def channel_set(drop):
    """One drop's channel [blocks, RBLs, links, beams], beam_of, ue_of and beam_gram as channels."""
    n_blocks, n_rbls, n_links, n_beams = drop.channel.shape
    n_ues = int(drop.ue_of.max()) + 1
    sizes = {"n_bs_beams": n_beams, "n_bs_antennas": n_beams, "beam_pairs": n_links // n_ues}
    config = Config(n_ues=n_ues, n_rbls=n_rbls, n_blocks=n_blocks, **sizes)
    return ChannelSet(
        {
            "config": json.dumps(config.to_dict()),
            "split": [0, 0, 1],
            "static": False,
            "linear": False,
            "bs_codebook": np.linalg.cholesky(drop.beam_gram).conj(),
            "channel": np.moveaxis(drop.channel, 1, -1)[None],
            "pairs": np.column_stack([drop.beam_of, 0 * drop.beam_of])[None],
            "codebook_gain": np.ones((1, n_links, n_beams)),
        }
    )


def worked_cases():
    """Return (case, MegaBlock, Config) for each worked case. `case` holds its answers.

    The cases with two beam pairs have no `heuristic_steps`, and their `throughput` is empty.
    """
    return [
        (
            case,
            MegaBlock(
                channel=joined(case["channel"]),
                beam_gram=joined(case["beam_gram"]),
                **{name: case[name] for name in ("beam_of", "ue_of", "average_rate", "index")},
            ),
            Config(n_rf_chains=case["n_rf_chains"], precoder=case["precoder"]),
        )
        for case in json.loads((DATA / "worked-cases.json").read_text())["cases"]
    ]
