"""What may be wrong with imported channels, though they can be played. Each doubt is a warning."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.config import Config
from mmwave_gym.importing.recorded import Recording

# How far the median UE may be outside the MCS thresholds before the scale is in doubt. A UE in
# line of sight is often 30 dB over the top, and a lost path loss adds about 100 dB.
_DOUBT_UNDER_DB, _DOUBT_OVER_DB = 10, 50
_LATE_PATH_NS = 2000  # 600 m of travel, which few paths of a small cell pass


def weak_or_strong(recording: Recording, config: Config, scale: str) -> Iterator[str]:
    """Doubt the scale, and UEs that can hardly be served."""
    own = np.take_along_axis(recording.codebook_gain, recording.pairs[..., :1], axis=2)
    with np.errstate(divide="ignore"):
        snr_db = 10 * np.log10(own.reshape(len(own), config.n_ues, -1).max(axis=2))
    lowest, highest = config.mcs_thresholds_db[0], config.mcs_thresholds_db[-1]
    silent = np.isneginf(snr_db)
    weak = (snr_db < lowest) & ~silent
    if silent.any():
        yield (f"No signal reaches {_name_ues(silent)}. Such a drop has a GM of 0.")
    median = 0.0 if silent.all() else np.median(snr_db[~silent])
    if not silent.all() and not lowest - _DOUBT_UNDER_DB <= median <= highest + _DOUBT_OVER_DB:
        yield (
            f"The median UE has an SNR of {median:.0f} dB, and the MCS table runs from {lowest:g} "
            f"to {highest:g} dB. Is scale={scale!r} right? 'gain' needs the path loss in the "
            "responses, which Sionna's normalize=True takes out. 'snr' needs power and noise too."
        )
    elif weak.any():
        yield (
            f"The mean SNR is under the lowest MCS threshold ({lowest:g} dB) for "
            f"{_name_ues(weak)}. A UE that is never served gives its drop a GM of 0."
        )


def frozen(recording: Recording) -> Iterator[str]:
    """Doubt drops whose time samples are all the same."""
    same = [
        number
        for number, drop in enumerate(recording.channel)
        if len(drop) > 1 and drop.any() and np.allclose(drop, drop[0], rtol=1e-5, atol=0)
    ]
    if same:
        yield (
            f"All time samples are the same in {len(same)} of {len(recording.channel)} drops, "
            f"first in drop {same[0]}, so there is no fading to exploit. Give the UEs a speed or a "
            "Doppler shift. If it is meant, pass one sample with static=True."
        )


def lost_paths(n_subcarriers: int | None, config: Config) -> Iterator[str]:
    """Doubt DeepMIMO's channels if its OFDM symbol is too short to hold the late paths."""
    bandwidth_mhz = config.n_rbls * config.rbl_spacing_mhz
    if n_subcarriers and (longest_ns := 1000 * n_subcarriers / bandwidth_mhz) < _LATE_PATH_NS:
        step = max(24, math.ceil(_LATE_PATH_NS * config.rbl_spacing_mhz / 1000))
        yield (
            f"With {n_subcarriers} subcarriers over {bandwidth_mhz:.0f} MHz, DeepMIMO drops every "
            f"path later than {longest_ns:.0f} ns. Set ofdm.subcarriers and "
            f"n_subcarriers to {step * config.n_rbls}, and select one in {step}."
        )


def repeated(fingerprints: Sequence[str], n_test: int) -> Iterator[str]:
    """Doubt test drops, which are the last, if they are among the others too."""
    first = len(fingerprints) - n_test
    others = set(fingerprints[:first]) - {""}
    if same := [n for n in range(first, len(fingerprints)) if fingerprints[n] in others]:
        yield (
            f"Test drop {same[0]} starts exactly as drop "
            f"{fingerprints.index(fingerprints[same[0]])} does, which training or validation "
            "plays. An agent that is trained on these channels cannot be tested on it."
        )


def _name_ues(which: NDArray[np.bool_]) -> str:
    places = np.argwhere(which)
    first = ", ".join(f"UE {ue} of drop {drop}" for drop, ue in places[:3])
    return first + (f" and {len(places) - 3} more" if len(places) > 3 else "")
