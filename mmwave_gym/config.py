"""The configuration of a cell: every size, rule and physical parameter."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.fields import checked, choice, clean, flag, integer, real

POWER_RULES = ("equal", "water-filling", "interference-aware", "convex", "mcs")
MAX_MCS_LEVELS = 64
MAX_GREEDY_WORK = 10**12  # minutes for one mega block, and a kernel cannot be interrupted

# fmt: off
_EFFICIENCIES = (0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141, 2.4063, 2.7305,
                 3.3223, 3.9023, 4.5234, 5.1152, 5.5547)
_THRESHOLDS_DB = (-6.7, -4.7, -2.3, 0.2, 2.4, 4.3, 5.9, 8.1, 10.3, 11.7, 14.1, 16.3, 18.7, 21.0,
                  22.7)
# fmt: on


def _mcs_column(name: str, value: Any, low: float, high: float) -> tuple[float, ...]:
    column = checks.array(name, value, np.float64, levels=None)
    checks.within(name, column, low, high)
    if len(column) > MAX_MCS_LEVELS or (np.diff(column) <= 0).any():
        raise InputError(
            f"{name} must be up to {MAX_MCS_LEVELS} rising numbers, not {column.tolist()}."
        )
    return tuple(column.tolist())


def _curve(name: str, value: Any) -> tuple[float, ...]:
    pair = checks.array(name, value, np.float64, a_and_b=2)
    checks.within(name, pair, 1e-3, 1e3)
    return tuple(pair.tolist())


@dataclass(frozen=True, kw_only=True)
class Config:
    """A cell and its rules. Frozen, and validated when it is made."""

    n_ues: int = integer(10, 1, 10_000)
    """UEs in the cell (U)."""
    n_rf_chains: int = integer(4, 1, 10_000)
    """RF chains at the BS (K): the most beams that it can use at once."""
    n_bs_beams: int = integer(32, 1, 1024)
    """Beams in the BS's codebook."""
    n_ue_beams: int = integer(4, 1, 256)
    """Beams in a UE's codebook."""
    beam_pairs: int = integer(1, 1, 16)
    """Beam pairs that alignment gives each UE (M)."""
    n_rbls: int = integer(22, 1, 10_000)
    """Reporting blocks across the band (Q)."""
    n_blocks: int = integer(100, 1, 10**12)
    """Mega blocks in a drop: the steps of an episode."""
    window: int = integer(10, 1, 10**9)
    """Window of the fairness average, in mega blocks (W)."""
    precoder: str = choice("zf", "none")
    """Digital precoder: zf or none."""
    user_selection: str = choice("coefficient", "greedy")
    """How links are picked on the chosen beams: coefficient or greedy."""
    power: str = choice("auto", *POWER_RULES)
    """Power rule: auto (the paper's rule for the precoder), equal, water-filling,
    interference-aware, convex or mcs."""
    reward: str = choice("increment", "paper")
    """Reward: increment (of the summed log averages) or paper."""

    n_bs_antennas: int = integer(128, 1, 1024)
    """Elements of the BS's half-wavelength linear array."""
    n_ue_antennas: int = integer(16, 1, 1024)
    """Elements of a UE's array."""
    min_distance_m: float = real(6.0, 0.01, 1e5)
    """Inner radius of the ring that UEs are placed on."""
    radius_m: float = real(75.0, 0.01, 1e5)
    """Outer radius of that ring."""
    bs_height_m: float = real(10.0, 0, 1e5)
    """Height of the BS."""
    ue_height_m: float = real(1.5, 0, 1e5)
    """Height of a UE."""
    tx_power_dbm: float = real(27.0, -200, 150)
    """Transmit power over the whole band."""
    carrier_ghz: float = real(28.0, 0.1, 1000)
    """Carrier frequency. It sets phases only: path loss has fields of its own."""
    rbl_spacing_mhz: float = real(100 / 22, 1e-3, 1e4)
    """Distance between the centres of two RBLs."""
    rbl_bandwidth_mhz: float = real(4.32, 1e-3, 1e4)
    """Bandwidth of an RBL that carries data."""
    noise_dbm_per_hz: float = real(-174.0, -250, 0)
    """Noise power density."""

    path_loss_db: float = real(72.0, 0, 400)
    """Path loss at 1 m, without line of sight."""
    path_loss_exponent: float = real(2.92, 0, 10)
    """Path loss exponent, without line of sight."""
    shadowing_db: float = real(8.7, 0, 30)
    """Standard deviation of shadowing, without line of sight."""
    line_of_sight: bool = flag(False)
    """Let a UE have line of sight, with probability exp(-los_decay_per_m * distance)."""
    los_decay_per_m: float = real(0.0149, 0, 100)
    """How fast the chance of line of sight falls."""
    los_path_loss_db: float = real(61.4, 0, 400)
    """Path loss at 1 m, with line of sight."""
    los_path_loss_exponent: float = real(2.0, 0, 10)
    """Path loss exponent, with line of sight."""
    los_shadowing_db: float = real(5.8, 0, 30)
    """Standard deviation of shadowing, with line of sight."""
    mean_clusters: float = real(1.8, 0, 100)
    """Mean of the Poisson count of a UE's clusters. A UE has at least one."""
    paths_per_cluster: int = integer(20, 1, 1000)
    """Paths in a cluster."""
    bs_angle_spread_deg: float = real(10.2, 0, 360)
    """Mean angle spread of a cluster at the BS."""
    ue_angle_spread_deg: float = real(15.5, 0, 360)
    """Mean angle spread of a cluster at the UE."""
    cluster_delay_ns: float = real(200.0, 0, 1e6)
    """Mean delay of a cluster."""
    path_delay_ns: float = real(20.0, 0, 1e6)
    """Mean further delay of a path within its cluster."""
    delay_decay: float = real(1.8, 0, 10)
    """A share of power falls as exp(-delay_decay * delay / mean delay)."""
    share_spread_db: float = real(4.0, 0, 30)
    """Standard deviation of the log-normal factor on each share of power."""
    require_coverage: bool = flag(True)
    """Draw a UE again if its best mean SNR is under the lowest MCS threshold."""

    initial_rate_mbps: float = real(2.0, 1e-12, 1e9)
    """Every UE's average rate at the start of a drop."""
    min_rate_mbps: float = real(1e-6, 1e-12, 1e9)
    """The floor of an average rate."""
    mcs_efficiencies: tuple[float, ...] = checked(_EFFICIENCIES, _mcs_column, low=1e-6, high=100)
    """Spectral efficiency of each MCS, in bit/s/Hz."""
    mcs_thresholds_db: tuple[float, ...] = checked(_THRESHOLDS_DB, _mcs_column, low=-100, high=100)
    """The SINR that each MCS needs."""
    tight_curve: tuple[float, float] = checked((1.237, 1.952), _curve)
    """(a, b) of the curve a * ln(1 + SINR / b) that runs through the MCS table."""
    upper_curve: tuple[float, float] = checked((1.181, 1.253), _curve)
    """(a, b) of the curve that stays above the MCS table."""

    def __new__(cls, /, *_: Any, **options: Any) -> Self:
        # Runs before the generated __init__, whose error for a misspelt name offers no help.
        check_names(options)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        clean(self)
        for small, large in (
            ("min_distance_m", "radius_m"),
            ("min_rate_mbps", "initial_rate_mbps"),
            ("rbl_bandwidth_mhz", "rbl_spacing_mhz"),
        ):
            if getattr(self, small) > getattr(self, large):
                raise InputError(
                    f"{small} must be at most {large} ({getattr(self, large):g}), "
                    f"not {getattr(self, small):g}."
                )
        if self.beam_pairs > (pairs := self.n_bs_beams * self.n_ue_beams):
            raise InputError(
                f"beam_pairs must be at most n_bs_beams * n_ue_beams ({pairs}), "
                f"not {self.beam_pairs}."
            )
        if len(self.mcs_efficiencies) != len(self.mcs_thresholds_db):
            raise InputError(
                "mcs_efficiencies and mcs_thresholds_db must be equally long, not "
                f"{len(self.mcs_efficiencies)} and {len(self.mcs_thresholds_db)}."
            )
        # Each of L rounds tries every link, and each try inverts an L × L matrix.
        work = self.n_rbls * self.n_links * self.n_streams**4
        if self.user_selection == "greedy" and work > MAX_GREEDY_WORK:
            raise InputError(
                "user_selection='greedy' would not end in practice: n_rbls * n_ues * beam_pairs * "
                f"(chains in use)**4 must be at most {MAX_GREEDY_WORK:.0e}, not {work:.1e}. "
                "Lower n_rf_chains, or select by coefficient."
            )

    @property
    def n_links(self) -> int:
        """Links in the cell: each UE with each of its beam pairs."""
        return self.n_ues * self.beam_pairs

    @property
    def n_slots(self) -> int:
        """Beam slots of the observation: the most preferred beams that a drop can have."""
        return min(self.n_links, self.n_bs_beams)

    @property
    def n_streams(self) -> int:
        """The most beams that can be in use at once."""
        return min(self.n_rf_chains, self.n_slots)

    @property
    def snr_scale(self) -> float:
        """The SNR in an RBL, at full power, of a channel of gain 1."""
        noise_mw = 10 ** (self.noise_dbm_per_hz / 10) * self.rbl_bandwidth_mhz * 1e6
        return float(10 ** (self.tx_power_dbm / 10) / self.n_rbls / noise_mw)

    def replace(self, **changes: Any) -> "Config":
        """Return a copy with some fields changed."""
        return Config(**self.to_dict() | changes)

    def to_dict(self) -> dict[str, Any]:
        """Return every field, ready for JSON. `Config(**fields)` reads it back."""
        return asdict(self)


FIELD_NAMES = tuple(item.name for item in fields(Config))
ENV_OPTIONS = ("config", "channels", "split", "render_mode")


def check_names(names: Iterable[str], *others: str) -> None:
    """Refuse a name that is no field. `others` are the caller's own options, for the hint."""
    for name in names:
        if name not in FIELD_NAMES:
            hint = checks.suggestion(name, FIELD_NAMES + others)
            raise InputTypeError(
                f"{name!r} is not an option.{hint or ' docs/configuration.md lists them.'}"
            )


def check_config(config: object) -> Config:
    """Return `config` if it is a Config."""
    if not isinstance(config, Config):
        raise InputTypeError(f"config must be a mmwave_gym.Config, not {type(config).__name__}.")
    return config
