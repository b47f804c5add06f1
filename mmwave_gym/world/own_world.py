"""The arguments `arrivals` and `attenuation`: taking them in, and drawing each drop's from them."""

import os
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from mmwave_gym import checks, seeds
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import BLOCK_MS, MAX_LOSS_BLOCKS, Config
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.tasks import TASKS
from mmwave_gym.user_code.code import Code, as_code, is_code
from mmwave_gym.user_code.identity import identity
from mmwave_gym.world.trace import Trace

MAX_UE_PACKETS = 1_000_000  # of one UE in a drop
MAX_DROP_PACKETS = 20_000_000  # that a function may return
_EARLY_S = 1e-9  # A packet this late for a mega block still makes it.
_MAX_MBIT = 1e12


class Arrivals(NamedTuple):
    """One site's packets of a drop, by UE and then by time. Each is [packets]."""

    ue: Ints
    number: Ints  # among its UE's
    block: Ints  # the first in which it can be sent
    mbit: Floats


class Drawn(NamedTuple):
    """What the user's world gives one site in one drop."""

    arrivals: Arrivals | None
    loss_db: Floats | None  # [blocks, UEs, UE beams or 1]


class OwnWorld(NamedTuple):
    """A user's own traffic and losses. It is false if it has neither."""

    arrivals: Code | Trace | None = None
    attenuation: Code | None = None

    @classmethod
    def of(cls, arrivals: Any = None, attenuation: Any = None) -> "OwnWorld":
        """Check what a user gave, and load what it names."""
        if isinstance(arrivals, str | os.PathLike):
            path = Path(os.path.expanduser(arrivals))  # noqa: PTH111
            is_there = os.path.exists(path) and path.suffix != ".py"  # noqa: PTH110
            if arrivals and (is_there or path.suffix.lower() == ".csv" or not is_code(arrivals)):
                arrivals = Trace.open(path)
        if not isinstance(arrivals, Trace | None):
            arrivals = as_code("arrivals", arrivals)
        return cls(arrivals, None if attenuation is None else as_code("attenuation", attenuation))

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def parts(self) -> dict[str, Any]:
        """Those that it has, as an env's keyword arguments."""
        return {role: each for role, each in self._asdict().items() if each is not None}

    def describe(self) -> dict[str, dict[str, Any]]:
        """Return each part's name and identity, for a result."""
        return {
            role: {"name": PureWindowsPath(each.name).name, "identity": identity(each).text}
            for role, each in self.parts.items()
        }

    def check(self, config: Config) -> None:
        """Refuse a cell that it cannot go with."""
        if self.arrivals is not None and not config.has_traffic:
            raise InputError(
                "arrivals replace a cell's packets, and traffic='full-buffer' has none. Take the "
                "task xr, or set traffic to 'xr' or 'ftp'."
            )
        if self:
            checks.integer(
                f"With {' and '.join(self.parts)}, n_blocks", config.n_blocks, 1, MAX_LOSS_BLOCKS
            )
        if isinstance(self.arrivals, Trace):
            self.arrivals.check_length(config)
            for name in ("load_mbps", "frame_rate_hz", "file_mbit"):
                if all(getattr(config, name) != getattr(task, name) for task in TASKS.values()):
                    warnings.warn(f"{name} does nothing with a trace.", stacklevel=2)

    def draw(self, config: Config, channels: ChannelSet | None, seed: int, site: int) -> Drawn:
        """Call each part for one site of a drop, and check what it gives."""
        found: list[Any] = []
        for number, (source, check) in enumerate(zip(self, (_arrivals, _losses), strict=True)):
            if source is None:
                found.append(None)
                continue
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(site, number)))
            try:
                if isinstance(source, Trace):
                    found.append(
                        _in_order(*source.draw(rng, config, _part(channels, seed)), config)
                    )
                else:
                    found.append(check(source.function(rng, config), config))
            except Exception as error:
                where = f"{source}, in {_drop_name(seed)}{f', site {site}' if site else ''}"
                if isinstance(error, InputError):
                    raise type(error)(f"{where}: {error}") from None
                error.add_note(f"{where}, raised this.")
                raise
        return Drawn(*found)


def _part(channels: ChannelSet | None, seed: int) -> str:
    if channels is not None:
        return channels.split_of(seed)
    return next((name for name, span in seeds.SPLITS.items() if seed in span), "train")


def _drop_name(seed: int) -> str:
    if seed in seeds.VALIDATION:
        return f"validation drop {seed - seeds.VALIDATION.start} (seed {seed})"
    return f"drop {seed}"


def _arrivals(found: Any, config: Config) -> Arrivals:
    if (
        not isinstance(found, tuple | list | np.ndarray)
        or not np.iterable(found)
        or len(found) != 3
    ):
        raise InputTypeError(
            "It must return three arrays: each packet's UE, its time in seconds, and its size in "
            f"Mbit. It returned a {type(found).__name__}."
        )
    if (count := len(found[0]) if hasattr(found[0], "__len__") else -1) > MAX_DROP_PACKETS:
        raise InputError(f"It may return at most {MAX_DROP_PACKETS:,} packets, not {count:,}.")
    names, packets = ("ue", "time_s", "size_mbit"), None if count < 0 else count
    ue, time_s, mbit = (
        checks.array(name, each, float, packets=packets)
        for name, each in zip(names, found, strict=True)
    )
    checks.within("ue", ue, 0, config.n_ues - 1)
    if (broken := ue[ue % 1 > 0]).size:
        raise InputError(f"ue must hold whole numbers, not {broken[0]}.")
    checks.within("time_s", time_s, 0, np.inf)
    checks.within("size_mbit", mbit, 0, _MAX_MBIT)
    order = np.lexsort((time_s, ue))
    return _in_order(ue[order].astype(np.int64), time_s[order], mbit[order], config)


def _in_order(ue: Ints, time_s: Floats, mbit: Floats, config: Config) -> Arrivals:
    """Give sorted packets their mega blocks. The one after the drop is still observed."""
    block = np.ceil((time_s - _EARLY_S) * (1000 / BLOCK_MS))
    if not (is_inside := block <= config.n_blocks).all():
        ue, block, mbit = ue[is_inside], block[is_inside], mbit[is_inside]
    number = np.arange(len(ue)) - ue.searchsorted(ue)
    if number.max(initial=0) >= MAX_UE_PACKETS:
        raise InputError(
            f"A UE may get at most {MAX_UE_PACKETS:,} packets in a drop, and UE "
            f"{ue[number.argmax()]} gets {number.max() + 1:,}."
        )
    return Arrivals(ue, number, block.astype(np.int64), mbit)


def _losses(found: Any, config: Config) -> Floats:
    axes = {"blocks": config.n_blocks, "UEs": config.n_ues}
    try:
        axes |= {"UE_beams": config.n_ue_beams} if np.ndim(found) > 2 else {}
    except ValueError:  # The check below says what is wrong with it.
        found = None
    loss_db = checks.array("loss_db", found, float, **axes)
    checks.within("loss_db", loss_db, 0, np.inf)
    return loss_db.reshape(config.n_blocks, config.n_ues, -1)
