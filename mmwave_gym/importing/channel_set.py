"""A user's own drops, reduced to effective channels, and the file that holds them."""

import copy
import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION, InputError, InputTypeError
from mmwave_gym.compiled.jit import Ints
from mmwave_gym.config import FADING_FIELDS, FIELD_NAMES, FREE_FIELDS, Config, check_config
from mmwave_gym.importing.recorded import RecordedSource, Recording
from mmwave_gym.radio.source import ChannelSource

SPLITS = ("train", "validation", "test")
MAX_AMPLITUDE = 1e15  # An SNR of 300 dB: its square still fits a float32.
_ENTRIES = ("config", "split", "static", "linear", "bs_codebook", *Recording._fields)


class ChannelSet:
    """Drops from another tool, for `channels=`. It never changes once it is made.

    Make one with `import_channels` or `ChannelSet.load`. Its drops are in three parts, in this
    order: training, validation and test.
    """

    path: Path | None = None
    """The file that it was loaded from, if any."""
    _is_part = False

    def __init__(self, entries: Mapping[str, Any]) -> None:
        # Kernels do not check bounds, so every way to a ChannelSet passes these checks.
        if missing := [name for name in _ENTRIES if name not in entries]:
            raise InputError(f"It has no entry {missing[0]!r}.")
        self._config = config = _read_config(entries["config"])
        check_one_site(config)
        self._static = checks.flag("static", np.asarray(entries["static"])[()])
        self._linear = checks.flag("linear", np.asarray(entries["linear"])[()])
        sizes = {"beams": config.n_bs_beams, "antennas": config.n_bs_antennas}
        self._codebook = checks.array("bs_codebook", entries["bs_codebook"], complex, **sizes)
        checks.within("bs_codebook's norms", np.linalg.norm(self._codebook, axis=1), 0.999, 1.001)
        self._recording = _read_recording(entries, config, 1 if self._static else config.n_blocks)
        split = checks.array("split", entries["split"], np.int64, parts=len(SPLITS)).tolist()
        if min(split) < 0 or sum(split) != self.n_drops:
            raise InputError(f"split must be three counts that sum to {self.n_drops}, not {split}.")
        self._split: dict[str, int] = dict(zip(SPLITS, split, strict=True))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read and check a file that `save` wrote."""
        path = _path("path", path)
        if not path.is_file():
            raise InputError(f"{path} is not a file. Channels are a .npz from ChannelSet.save.")
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                entries = {name: np.asarray(stored[name]) for name in stored.files}
        except Exception as error:  # Damage surfaces as almost any type, from zipfile or NumPy.
            raise InputError(f"{path} cannot be read as a .npz file: {error}") from error
        version = np.asarray(entries.get("format_version")).tolist()
        checks.format_version(str(path), version)
        try:
            loaded = cls(entries)
        except InputError as error:
            raise InputError(f"{path} is damaged, or holds no channels. {error}") from error
        loaded.path = path
        return loaded

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a .npz file with no pickles in it, at exactly `path`."""
        path = _path("path", path)
        files.check_target(path, overwrite=checks.flag("overwrite", overwrite))
        with files.atomic_write(path) as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                config=json.dumps(self._config.to_dict()),
                split=list(self._split.values()),
                static=self._static,
                linear=self._linear,
                bs_codebook=self._codebook,
                **self._recording._asdict(),
            )

    @property
    def n_drops(self) -> int:
        """The number of drops."""
        return len(self._recording.channel)

    @property
    def lacks_training_drops(self) -> bool:
        """Whether it has none, though nobody chose it as a part that has none."""
        return not self._split["train"] and not self._is_part

    def fingerprints(self) -> list[str]:
        """Return a short hash of each drop, which is empty for a drop that starts with no signal.

        It covers the first mega block on the drop's own beams, so the other drops do not change it.
        """
        hashes = []
        for channel, pairs in zip(self._recording.channel, self._recording.pairs, strict=True):
            first = channel[0, :, : len(np.unique(pairs[:, 0]))].astype("<c8")
            hashes.append(hashlib.sha256(first.tobytes()).hexdigest()[:16] if first.any() else "")
        return hashes

    def config(self, **fields: Any) -> Config:
        """Return the Config that the channels were imported with, and `fields` on top."""
        return self._fitting(self._config.replace(**fields))

    def part(self, split: str | None) -> Self:
        """Return the "train", "validation" or "test" drops, or "all".

        None gives the training drops if there are any, and else all.
        """
        if split is None:
            split = "train" if self._split["train"] else "all"
        split = checks.choice("split", split, (*SPLITS, "all"))
        if split == "all":
            return self
        if not (count := self._split[split]):
            raise InputError(
                f"The channels have no {split} drops, only {self._counts()}. Import more drops, "
                "or import them with other shares."
            )
        first = sum(self._split[name] for name in SPLITS[: SPLITS.index(split)])
        part = copy.copy(self)
        part._recording = Recording._make(array[first : first + count] for array in self._recording)
        part._split, part._is_part = dict.fromkeys(SPLITS, 0) | {split: count}, True
        return part

    def split_of(self, seed: int) -> str:
        """Return the part that a seed's drop is in."""
        ends = np.cumsum(list(self._split.values()))
        return SPLITS[int(ends.searchsorted(seed % self.n_drops, side="right"))]

    def source(self, config: Config, n_cells: int) -> ChannelSource:
        """Return the source of `n_cells` cells. Seed s gives drop s mod `n_drops`."""
        config = self._fitting(check_config(config))
        # Read-only, as a worker's memory map is, so that one compiled kernel serves both.
        channel = np.asarray(self._recording.channel).view()
        channel.flags.writeable = False
        recording = self._recording._replace(channel=channel)
        return RecordedSource(config, n_cells, recording, self._codebook, self._linear)

    def _fitting(self, config: Config) -> Config:
        check_one_site(config)
        check_no_fading(config)
        for name in FIELD_NAMES:
            ours, theirs = getattr(self._config, name), getattr(config, name)
            if name not in FREE_FIELDS and ours != theirs:
                raise InputError(
                    f"{name} must be {ours} with these channels, not {theirs}: it was fixed when "
                    "they were imported. ChannelSet.config() gives a Config that fits."
                )
        if config.n_blocks > self._config.n_blocks and not self._static:
            raise InputError(
                f"n_blocks must be at most {self._config.n_blocks}, the mega blocks that these "
                f"channels have in a drop, not {config.n_blocks}."
            )
        return config

    def _counts(self) -> str:
        return ", ".join(f"{count} {name}" for name, count in self._split.items() if count)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __repr__(self) -> str:
        config = self._config
        blocks = "static" if self._static else f"{config.n_blocks} mega blocks"
        return (
            f"<ChannelSet of {self._counts()} drops: {config.n_ues} UEs, {config.n_rbls} RBLs, "
            f"{blocks}>"
        )


def open_channels(channels: ChannelSet | str | PathLike[str]) -> ChannelSet:
    """Return `channels` if it is a ChannelSet, and else load the file that it names."""
    if isinstance(channels, ChannelSet):
        return channels
    return ChannelSet.load(_path("channels", channels, "a ChannelSet from import_channels, or "))


def check_one_site(config: Config) -> None:
    """Refuse several sites."""
    if config.n_sites > 1:
        raise InputError(
            f"n_sites must be 1 with imported channels, not {config.n_sites}: they hold no "
            "channels between sites."
        )


def check_no_fading(config: Config) -> None:
    """Refuse the fields of the built-in fading, which imported channels would ignore."""
    for name in FADING_FIELDS:
        if (value := getattr(config, name)) != getattr(Config, name):
            raise InputError(
                f"{name} cannot be {value!r} with imported channels, which bring their own fading. "
                "Leave it out. A task's id or name gives its other fields."
            )


def check_pairs(name: str, pairs: Ints, config: Config) -> None:
    """Check that beam pairs [..., 2] name beams of the two codebooks."""
    checks.within(f"{name}[..., 0]", pairs[..., 0], 0, config.n_bs_beams - 1)
    checks.within(f"{name}[..., 1]", pairs[..., 1], 0, config.n_ue_beams - 1)


def _path(name: str, value: Any, other: str = "") -> Path:
    if not isinstance(value, str | PathLike):
        raise InputTypeError(f"{name} must be {other}a file's path, not {type(value).__name__}.")
    return Path(value)


def _read_config(text: Any) -> Config:
    try:
        fields = json.loads(str(text))
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("config must be a JSON object.")
    return Config(**fields)


def _read_recording(entries: Mapping[str, Any], config: Config, n_blocks: int) -> Recording:
    links = config.n_links
    pairs = checks.array("pairs", entries["pairs"], np.int64, drops=None, links=links, ends=2)
    check_pairs("pairs", pairs, config)
    axes = {"drops": len(pairs), "blocks": n_blocks, "links": links, "slots": None}
    channel = checks.array("channel", entries["channel"], np.complex64, **axes, RBLs=config.n_rbls)
    checks.within("abs(channel)", np.abs(channel), 0, MAX_AMPLITUDE)
    n_beams = max(len(np.unique(drop[:, 0])) for drop in pairs)
    if channel.shape[3] < n_beams:
        raise InputError(
            f"channel must have a slot for each of {n_beams} beams, not {channel.shape[3]} slots."
        )
    axes = {"drops": len(pairs), "links": links, "beams": config.n_bs_beams}
    gain = checks.array("codebook_gain", entries["codebook_gain"], np.float32, **axes)
    checks.within("codebook_gain", gain, 0, MAX_AMPLITUDE**2)
    return Recording(channel, pairs, gain)
