"""From another tool's channel matrices to a ChannelSet: scale, align and project on the beams."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Complexes, Floats, Ints
from mmwave_gym.config import Config, check_config
from mmwave_gym.importing import layouts, plausibility
from mmwave_gym.importing.channel_set import (
    MAX_AMPLITUDE,
    ChannelSet,
    check_no_fading,
    check_one_site,
    check_pairs,
)
from mmwave_gym.importing.recorded import Recording
from mmwave_gym.radio.alignment import best_pairs
from mmwave_gym.radio.codebook import sector_codebook

_PIECE = 2**18  # Matrix entries that are worked on at once.
_SIZE_FIELDS = ("n_blocks", "n_ues", "n_rbls", "n_ue_antennas", "n_bs_antennas")  # of layouts.AXES


def import_channels(
    responses: Any,
    *,
    layout: str,
    scale: str,
    n_subcarriers: int | None = None,
    bs_codebook: Any = None,
    ue_codebook: Any = None,
    alignment: Any = None,
    static: bool = False,
    shares: Sequence[float] = (0.6, 0.2, 0.2),
    config: Config | None = None,
    **fields: Any,
) -> ChannelSet:
    """Reduce downlink channel matrices G to the effective channels vᴴ·G·w that an env needs.

    Args:
        responses: A complex array, or a list or generator of them. Each holds a drop, or several
            if its layout has that axis. A time sample is a mega block, and a subcarrier an RBL.
        layout: "plain" for [(drops), mega blocks, UEs, RBLs, UE antennas, BS antennas], or the
            tool whose axes they have: "sionna", "sionna-rt" or "deepmimo".
        scale: "gain" if |G|² is a power gain with the path loss in it, which the Config's power
            and noise turn into an SNR. "snr" if it is the SNR at full power already.
        n_subcarriers: With "deepmimo" only: its `ofdm.subcarriers`, which it divides |G|² by.
        bs_codebook: The beams w [beams, BS antennas]. Each is scaled to unit norm. Without it,
            the built-in beams of a half-wavelength linear array.
        ue_codebook: The beams v [beams, UE antennas], likewise.
        alignment: Integers [drops, UEs, beam pairs, 2]: each pair's BS beam and UE beam. Without
            it, each UE gets the pairs of highest SNR, averaged over its mega blocks and RBLs.
        static: Repeat a drop's single time sample in every mega block.
        shares: Of the drops, in their order, for training, validation and test.
        config: The cell. The responses must have its sizes.
        **fields: Any field of `Config`. Unless they are given, `n_ues` and `n_blocks` are read
            from the responses, and the sizes of codebooks and alignment from those.
    """
    layout = checks.choice("layout", layout, layouts.LAYOUTS)
    scale = checks.choice("scale", scale, ("gain", "snr"))
    static, shares = checks.flag("static", static), _check_shares(shares)
    power_factor = _deepmimo_factor(layout, n_subcarriers)
    given = fields if config is None else check_config(config).to_dict() | fields

    found: dict[str, Any] = {}
    if bs_codebook is not None:
        bs_codebook = _unit_beams("bs_codebook", bs_codebook, "bs", given)
        found["n_bs_beams"], found["n_bs_antennas"] = bs_codebook.shape
    if ue_codebook is not None:
        ue_codebook = _unit_beams("ue_codebook", ue_codebook, "ue", given)
        found["n_ue_beams"], found["n_ue_antennas"] = ue_codebook.shape
    if alignment is not None:
        sizes = {"drops": None, "UEs": None, "beam_pairs": given.get("beam_pairs"), "ends": 2}
        alignment = checks.array("alignment", alignment, np.int64, **sizes)
        found["beam_pairs"] = alignment.shape[2]
    # Refuse a bad field before a generator spends time on a drop.
    check_one_site(Config(**found | given))
    check_no_fading(Config(**found | given))

    drops = layouts.each_drop(responses, layout)
    if (matrices := next(drops, None)) is None:
        raise InputError("responses holds no drops.")
    found["n_ues"] = matrices.shape[1]
    if not static:
        found["n_blocks"] = len(matrices)
    config = Config(**found | given)
    if alignment is not None:
        _check_alignment(alignment, config)
    linear = bs_codebook is None
    if bs_codebook is None:
        bs_codebook = sector_codebook(config.n_bs_antennas, config.n_bs_beams)
    if ue_codebook is None:
        ue_codebook = sector_codebook(config.n_ue_antennas, config.n_ue_beams)
    amplitude = math.sqrt(power_factor * (config.snr_scale if scale == "gain" else 1))
    reducer = _Reducer(config, bs_codebook, ue_codebook, amplitude)

    reduced = []
    for number in itertools.count():
        _check_sizes(matrices.shape, number, config, static, layout)
        if alignment is not None and number == len(alignment):
            raise InputError(f"alignment covers {number} drops, and responses holds more.")
        pairs = None if alignment is None else alignment[number]
        reduced.append(reducer.reduce(matrices[: config.n_blocks], number, pairs))
        if (matrices := next(drops, None)) is None:
            break
    if alignment is not None and len(alignment) > len(reduced):
        raise InputError(f"alignment covers {len(alignment)} drops, not {len(reduced)}.")

    recording = _stack(reduced)
    split = _count_parts(shares, len(recording.channel))
    channels = ChannelSet(
        {
            "config": json.dumps(config.to_dict()),
            "split": split,
            "static": static,
            "linear": linear,
            "bs_codebook": bs_codebook,
            **recording._asdict(),
        }
    )
    for problem in (
        *plausibility.weak_or_strong(recording, config, scale),
        *plausibility.frozen(recording),
        *plausibility.lost_paths(power_factor if layout == "deepmimo" else None, config),
        *plausibility.repeated(channels.fingerprints(), split[2]),
    ):
        warnings.warn(problem, stacklevel=2)
    return channels


class _Reducer(NamedTuple):
    """What turns one drop's matrices into effective channels."""

    config: Config
    bs_codebook: Complexes
    ue_codebook: Complexes
    amplitude: float  # makes |G|² an SNR

    def reduce(self, matrices: NDArray[Any], number: int, alignment: Ints | None) -> Recording:
        """Reduce drop `number`, whose matrices have the axes `layouts.AXES`."""
        n_blocks, n_ues, n_rbls = matrices.shape[:3]
        n_pairs = self.config.beam_pairs
        pairs = np.zeros((n_ues, n_pairs, 2), np.int64)
        gain = np.zeros((n_ues, n_pairs, len(self.bs_codebook)), np.float32)
        for ue in range(n_ues):
            snr = self.mean_snr(matrices[:, ue], f"drop {number}, UE {ue}")
            if alignment is None:
                best_pairs(snr, pairs[ue])
            else:
                pairs[ue] = alignment[ue]
            gain[ue] = snr.T[pairs[ue, :, 1]]

        preferred = self.bs_codebook[np.unique(pairs[..., 0])]
        channel = np.zeros((n_blocks, n_ues, n_pairs, len(preferred), n_rbls), np.complex64)
        for ue in range(n_ues):
            combiners = self.ue_codebook[pairs[ue, :, 1]]
            for blocks, piece in self.pieces(matrices[:, ue]):
                channel[blocks, ue] = np.moveaxis(combiners.conj() @ piece @ preferred.T, 1, -1)
        links = n_ues * n_pairs
        return Recording(
            channel.reshape(n_blocks, links, -1, n_rbls),
            pairs.reshape(links, 2),
            gain.reshape(links, -1),
        )

    def mean_snr(self, matrices: NDArray[Any], who: str) -> Floats:
        """Check one UE's matrices, and return their mean SNR [BS beams, UE beams]."""
        total = np.zeros((len(self.ue_codebook), len(self.bs_codebook)))
        with np.errstate(over="ignore", invalid="ignore"):
            for blocks, piece in self.pieces(matrices):
                if not np.isfinite(matrices[blocks]).all():
                    block, rbl = np.argwhere(~np.isfinite(matrices[blocks]))[0, :2]
                    raise InputError(
                        f"responses must be finite, but there is a NaN or an infinity in {who}, "
                        f"mega block {blocks.start + block}, RBL {rbl}."
                    )
                snr = np.abs(self.ue_codebook.conj() @ piece @ self.bs_codebook.T) ** 2
                if not snr.max() < MAX_AMPLITUDE**2:
                    raise InputError(f"The SNR in {who} is over 300 dB. Check `scale`.")
                total += snr.sum(axis=(0, 1))
        return total.T / math.prod(matrices.shape[:2])

    def pieces(self, matrices: NDArray[Any]) -> Iterator[tuple[slice, Complexes]]:
        """Yield one UE's matrices as SNRs, a few mega blocks at a time."""
        step = max(_PIECE // matrices[0].size, 1)
        for first in range(0, len(matrices), step):
            blocks = slice(first, first + step)
            yield blocks, self.amplitude * np.ascontiguousarray(matrices[blocks], complex)


def _deepmimo_factor(layout: str, n_subcarriers: Any) -> int:
    if (layout == "deepmimo") == (n_subcarriers is None):
        raise InputError(
            "n_subcarriers goes with layout='deepmimo', always and only. DeepMIMO divides the "
            "power by its ofdm.subcarriers, selected or not: pass that number."
        )
    return 1 if n_subcarriers is None else checks.integer("n_subcarriers", n_subcarriers, 1, 10**9)


def _unit_beams(name: str, value: Any, end: str, given: dict[str, Any]) -> Complexes:
    sizes = {"beams": given.get(f"n_{end}_beams"), "antennas": given.get(f"n_{end}_antennas")}
    beams = checks.array(name, value, complex, **sizes)
    norms = np.linalg.norm(beams, axis=1)
    checks.within(f"{name}'s norms", norms, 1e-30, 1e30)
    unit: Complexes = beams / norms[:, None]
    return unit


def _check_alignment(alignment: Ints, config: Config) -> None:
    if alignment.shape[1] != config.n_ues:
        raise InputError(f"alignment must cover {config.n_ues} UEs, not {alignment.shape[1]}.")
    check_pairs("alignment", alignment, config)
    numbers = np.sort(alignment @ [config.n_ue_beams, 1])
    if len(twice := np.argwhere(np.diff(numbers) == 0)):
        raise InputError(f"alignment gives UE {twice[0, 1]} of drop {twice[0, 0]} one pair twice.")


def _check_sizes(
    shape: tuple[int, ...], number: int, config: Config, static: bool, layout: str
) -> None:
    for field, axis, size in zip(_SIZE_FIELDS[1:], layouts.AXES[1:], shape[1:], strict=True):
        if size != (wanted := getattr(config, field)):
            raise InputError(
                f"Drop {number} has {size} {axis}, but {field} is {wanted}. "
                f"{layouts.describe(layout)} If that is so, pass {field}={size}, with all drops "
                "and any codebook of that size."
            )
    if static and shape[0] != 1:
        raise InputError(f"static=True needs one time sample, but drop {number} has {shape[0]}.")
    if not static and shape[0] == 1:
        raise InputError(
            f"Drop {number} has too few mega blocks: one. Give it a time sample for each, or pass "
            "static=True to repeat this one."
        )
    if not static and shape[0] < config.n_blocks:
        raise InputError(
            f"Drop {number} has too few mega blocks: {shape[0]}, where n_blocks is "
            f"{config.n_blocks}. Give it more time samples, or pass n_blocks={shape[0]}."
        )


def _check_shares(value: Any) -> list[float]:
    shares = checks.array("shares", value, float, train_validation_test=3)
    if shares.min() < 0 or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"shares must be at least 0 and sum to 1, not {shares.tolist()}.")
    return list(shares)


def _count_parts(shares: Sequence[float], n_drops: int) -> list[int]:
    """Round shares to counts. Where drops are few, test gets one first, and then training."""
    least_train, least_validation, least_test = (int(share > 0) for share in shares)
    test = max(min(round(shares[2] * n_drops), n_drops - least_train), least_test)
    rest = n_drops - test
    validation = max(round(shares[1] * n_drops), least_validation) if least_train else rest
    validation = max(min(validation, rest - least_train), 0)
    return [rest - validation, validation, test]


def _stack(drops: list[Recording]) -> Recording:
    """Join drops, with room for the most slots that any uses. Empties `drops`, to save memory."""
    n_blocks, n_links, _, n_rbls = drops[0].channel.shape
    n_slots = max(drop.channel.shape[2] for drop in drops)
    whole = Recording(
        np.zeros((len(drops), n_blocks, n_links, n_slots, n_rbls), np.complex64),
        np.array([drop.pairs for drop in drops]),
        np.array([drop.codebook_gain for drop in drops]),
    )
    while drops:
        channel = drops.pop().channel
        whole.channel[len(drops), :, :, : channel.shape[2]] = channel
    return whole
