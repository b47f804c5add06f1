"""Recorded traffic: each UE plays a stretch of a file, from the part that its drop belongs to."""

import hashlib
from pathlib import Path
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import BLOCK_MS, Config
from mmwave_gym.world.trace_file import read_packets

MAX_BYTES = 4 * 2**30
PARTS = {"train": (0.0, 0.6), "validation": (0.6, 0.8), "test": (0.8, 1.0)}  # of each file's time
_open: "WeakValueDictionary[Any, Trace]" = WeakValueDictionary()


class Trace:
    """A CSV file of packets, or a folder of them. It never changes, so all cells share one.

    Attributes:
        path: Absolute.
        digest: A hash of its packets.
    """

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self.name, self._names = path, path.name, [file.name for file in files]
        self._files, digest = [read_packets(file) for file in files], hashlib.sha256()
        for packets in self._files:
            for numbers in (packets.time_s, packets.mbit, np.array([packets.duration_s])):
                digest.update(numbers.data)
        self.digest = digest.hexdigest()

    @classmethod
    def open(cls, given: Path) -> "Trace":
        """Return the trace at a path. One that is in use, and unchanged, is not read again."""
        files = [path := given.resolve()]
        if path.is_dir():
            files = sorted(x for x in path.glob("[!.]*") if x.suffix.lower() == ".csv")
        if not files or not files[0].is_file():
            found = "holds no .csv file" if path.is_dir() else "does not exist"
            raise InputError(
                f"arrivals must be a function, file.py:name, a CSV file or a folder of them, and "
                f"{given} {found}."
            )
        stamps = [(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        if (size := sum(stamp[1] for stamp in stamps)) > MAX_BYTES:
            raise InputError(
                f"The trace {given} has {size / 2**30:,.1f} GiB, and the limit is "
                f"{MAX_BYTES // 2**30} GiB."
            )
        key = path, *stamps
        return _open.get(key) or _open.setdefault(key, cls(path, files))

    def check_length(self, config: Config) -> None:
        """Refuse a file whose parts are shorter than a drop."""
        drop_s = config.n_blocks * BLOCK_MS / 1000
        for name, packets in zip(self._names, self._files, strict=True):
            if packets.duration_s / 5 < drop_s * (1 - 1e-9):
                raise InputError(
                    f"The trace {name} is too short: it lasts {packets.duration_s:.4g} s, and must "
                    f"last {5 * drop_s:g} s. A drop of n_blocks={config.n_blocks:,} takes "
                    f"{drop_s:g} s, and the parts for validation and for test are a fifth each."
                )

    def draw(
        self, rng: np.random.Generator, config: Config, part: str
    ) -> tuple[Ints, Floats, Floats]:
        """Return one site's packets, as a function for `arrivals` does."""
        (low, high), drop_s = PARTS[part], config.n_blocks * BLOCK_MS / 1000
        times, sizes = [], []
        for which, where in rng.random((config.n_ues, 2)).tolist():
            time_s, mbit, duration_s = self._files[int(which * len(self._files))]
            start = low * duration_s + where * max((high - low) * duration_s - drop_s, 0.0)
            first, end = time_s.searchsorted((start, start + drop_s)).tolist()
            times.append(time_s[first:end] - start)
            sizes.append(mbit[first:end])
        ues = np.repeat(np.arange(config.n_ues), [len(each) for each in times])
        return ues, np.concatenate(times), np.concatenate(sizes)

    @property
    def __wrapped__(self) -> str:
        return self.digest  # Its identity is that of its packets.

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __str__(self) -> str:
        return f"The trace {self.name}"
