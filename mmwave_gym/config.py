"""The configuration of a cell: every size, rule and physical parameter."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.fields import About, Condition, Group, checked, choice, clean, flag, integer, real

POWER_RULES = ("equal", "water-filling", "interference-aware", "convex", "mcs")
PRIORITIES = ("proportional-fair", "whole-drop", "m-lwdf", "max-weight", "oldest", "forecast")
ADAPTATIONS = ("threshold", "error-aware", "expected-rate")
QUEUE_PRIORITIES = PRIORITIES[2:5]
BLOCK_MS = 5.0
MARGIN_LIMITS_DB = (-10.0, 30.0)
MAX_PACKETS = 10_000  # that reach one UE within a deadline, on average
MAX_LOSS_BLOCKS = 1_000_000  # in a drop whose losses or packets are drawn at its start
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


_SIZES = Group("sizes")
_GEOMETRY = Group("geometry")
_SITES = Group("sites", since=4)
_PROPAGATION = Group("propagation")
_FADING = Group("fading", since=2)
_RULES = Group("rules", shapes_channel=False)
_KNOWLEDGE = Group("knowledge", shapes_channel=False, since=2)
_TRAFFIC = Group("traffic", shapes_channel=False, since=2)
_BLOCKAGE = Group("blockage", shapes_channel=False, since=5)
_RATES = Group("rates", shapes_channel=False)

_DOPPLER = Condition("fading='doppler'", lambda cell: cell.fading == "doppler")
_OUTER_LOOP = Condition("a margin_step_db above 0", lambda cell: cell.margin_step_db > 0)
_LATE = Condition("a report_delay above 0", lambda cell: cell.report_delay > 0)
_INEXACT = Condition(
    "late or noisy reports (or, if it is 'expected-rate', several sites)",
    lambda cell: cell.adapts_links,
)
_PACKETS = Condition("traffic='xr' or 'ftp'", lambda cell: cell.has_traffic)
_FRAMES = Condition("traffic='xr'", lambda cell: cell.traffic == "xr")
_FILES = Condition("traffic='ftp'", lambda cell: cell.traffic == "ftp")
_NETWORK = Condition("n_sites above 1", lambda cell: cell.n_sites > 1)
_COVERAGE = Condition("require_coverage", lambda cell: cell.require_coverage)


@dataclass(frozen=True, kw_only=True)
class Config:
    """A cell and its rules. Frozen, and validated when it is made."""

    n_ues: int = _SIZES(integer(10, 1, 10_000), "UEs in the cell (U), or at each site.")
    n_rf_chains: int = _RULES(
        integer(4, 1, 10_000), "RF chains at the BS (K): the most beams that it can use at once."
    )
    n_bs_beams: int = _SIZES(integer(32, 1, 1024), "Beams in the BS's codebook.")
    n_ue_beams: int = _SIZES(integer(4, 1, 256), "Beams in a UE's codebook.")
    beam_pairs: int = _SIZES(integer(1, 1, 16), "Beam pairs that alignment gives each UE (M).")
    n_rbls: int = _SIZES(integer(22, 1, 10_000), "Reporting blocks across the band (Q).")
    n_blocks: int = _RULES(
        integer(100, 1, 10**12), "Mega blocks in a drop: the steps of an episode."
    )
    window: int = _RULES(
        integer(10, 1, 10**9), "Window of the fairness average, in mega blocks (W).", owner="method"
    )
    precoder: str = _RULES(choice("zf", "none"), "Digital precoder: zf or none.")
    user_selection: str = _RULES(
        choice("coefficient", "greedy"),
        "How links are picked on the chosen beams: coefficient or greedy.",
        owner="method",
    )
    power: str = _RULES(
        choice("auto", *POWER_RULES),
        "Power rule: auto (the paper's rule for the precoder), equal, water-filling, "
        "interference-aware, convex or mcs.",
        owner="method",
    )
    priority: str = _RULES(
        choice(*PRIORITIES),
        "A UE's weight in every decision: proportional-fair, whole-drop, forecast, or with traffic "
        "also m-lwdf, max-weight or oldest.",
        owner="method",
        since=2,
    )
    reward: str = _RULES(
        choice("increment", "paper", "on-time"),
        "Reward: increment (of the summed log averages), paper, or with traffic also on-time.",
        owner="method",
    )

    fading: str = _FADING(
        choice("phases", "delays", "doppler"),
        "What changes between mega blocks: phases (drawn anew), delays (drawn anew with the "
        "phases) or doppler (phases turn as the UEs move).",
    )
    speed_kmh: float = _FADING(
        real(3.0, 0, 1000), "Speed of every UE, with doppler fading.", needs=_DOPPLER
    )
    report_delay: int = _KNOWLEDGE(
        integer(0, 0, 1000), "Mega blocks that pass before the BS has a channel's report."
    )
    report_noise: float = _KNOWLEDGE(
        real(0.0, 0, 1e6), "Variance of the noise on a report. The receiver's own noise is 1."
    )
    sounding: str = _KNOWLEDGE(
        choice("all", "in-use"), "Which beams are reported: all, or only those that were in-use."
    )
    margin_db: float = _KNOWLEDGE(
        real(0.0, *MARGIN_LIMITS_DB),
        "By how much the BS at first takes each UE's signal to be weaker than reported.",
        owner="method",
    )
    margin_step_db: float = _KNOWLEDGE(
        real(0.0, 0, 1000),
        "Step of the outer loop, which moves the margins. 0 holds them still.",
        owner="method",
    )
    target_error_rate: float = _KNOWLEDGE(
        real(0.1, 0, 1),
        "The share of failed streams at which the outer loop rests.",
        owner="method",
        needs=_OUTER_LOOP,
    )
    prediction_order: int = _KNOWLEDGE(
        integer(0, 0, 16),
        "Past reports from which the BS predicts each channel. 0 takes the latest as it is.",
        owner="method",
        needs=_LATE,
        since=3,
    )
    link_adaptation: str = _KNOWLEDGE(
        choice(*ADAPTATIONS),
        "How a stream's MCS is picked: threshold (the highest that its believed SINR reaches), "
        "error-aware (lower, the more the belief may be off) or expected-rate (that with which the "
        "most data is expected to arrive).",
        owner="method",
        needs=_INEXACT,
        since=3,
    )
    traffic: str = _TRAFFIC(
        choice("full-buffer", "xr", "ftp"),
        "The UEs' data: full-buffer (endless), xr (video frames) or ftp (files).",
    )
    load_mbps: float = _TRAFFIC(real(30.0, 1e-3, 1e5), "Mean traffic of each UE.", needs=_PACKETS)
    frame_rate_hz: float = _TRAFFIC(
        real(60.0, 0.01, 1e4), "Frames a second, with xr traffic.", needs=_FRAMES
    )
    file_mbit: float = _TRAFFIC(
        real(4.0, 1e-5, 1e6), "Size of a file, with ftp traffic.", needs=_FILES
    )
    deadline_ms: float = _TRAFFIC(
        real(15.0, BLOCK_MS, 1e6),
        "How long a packet lives, counted in whole mega blocks.",
        needs=_PACKETS,
    )

    blockers: int = _BLOCKAGE(
        integer(0, 0, 20), "People who now and then step into each beam of each UE."
    )

    n_sites: int = _SITES(
        integer(1, 1, 19), "Base stations on a hexagonal grid, which share the band."
    )
    site_distance_m: float = _SITES(
        real(100.0, 0.01, 1e5), "Distance between two neighbouring sites.", needs=_NETWORK
    )

    n_bs_antennas: int = _GEOMETRY(
        integer(128, 1, 1024), "Elements of the BS's half-wavelength linear array."
    )
    n_ue_antennas: int = _GEOMETRY(integer(16, 1, 1024), "Elements of a UE's array.")
    min_distance_m: float = _GEOMETRY(
        real(6.0, 0.01, 1e5), "Inner radius of the ring that UEs are placed on."
    )
    radius_m: float = _GEOMETRY(real(75.0, 0.01, 1e5), "Outer radius of that ring.")
    bs_height_m: float = _GEOMETRY(real(10.0, 0, 1e5), "Height of the BS.")
    ue_height_m: float = _GEOMETRY(real(1.5, 0, 1e5), "Height of a UE.")
    tx_power_dbm: float = _GEOMETRY(real(27.0, -200, 150), "Transmit power over the whole band.")
    carrier_ghz: float = _GEOMETRY(
        real(28.0, 0.1, 1000),
        "Carrier frequency. It sets phases and Doppler shifts: path loss has fields of its own.",
    )
    rbl_spacing_mhz: float = _GEOMETRY(
        real(100 / 22, 1e-3, 1e4), "Distance between the centres of two RBLs."
    )
    rbl_bandwidth_mhz: float = _GEOMETRY(
        real(4.32, 1e-3, 1e4), "Bandwidth of an RBL that carries data."
    )
    noise_dbm_per_hz: float = _GEOMETRY(real(-174.0, -250, 0), "Noise power density.")

    path_loss_db: float = _PROPAGATION(
        real(72.0, 0, 400), "Path loss at 1 m, without line of sight."
    )
    path_loss_exponent: float = _PROPAGATION(
        real(2.92, 0, 10), "Path loss exponent, without line of sight."
    )
    shadowing_db: float = _PROPAGATION(
        real(8.7, 0, 30), "Standard deviation of shadowing, without line of sight."
    )
    line_of_sight: bool = _PROPAGATION(
        flag(False),
        "Let a UE have line of sight, with probability exp(-los_decay_per_m * distance).",
    )
    los_decay_per_m: float = _PROPAGATION(
        real(0.0149, 0, 100), "How fast the chance of line of sight falls."
    )
    los_path_loss_db: float = _PROPAGATION(
        real(61.4, 0, 400), "Path loss at 1 m, with line of sight."
    )
    los_path_loss_exponent: float = _PROPAGATION(
        real(2.0, 0, 10), "Path loss exponent, with line of sight."
    )
    los_shadowing_db: float = _PROPAGATION(
        real(5.8, 0, 30), "Standard deviation of shadowing, with line of sight."
    )
    mean_clusters: float = _PROPAGATION(
        real(1.8, 0, 100), "Mean of the Poisson count of a UE's clusters. A UE has at least one."
    )
    paths_per_cluster: int = _PROPAGATION(integer(20, 1, 1000), "Paths in a cluster.")
    divide_by_paths: bool = _FADING(
        flag(False),
        "Divide the channel by the square root of paths_per_cluster, as the paper's formula does.",
    )
    bs_angle_spread_deg: float = _PROPAGATION(
        real(10.2, 0, 360), "Mean angle spread of a cluster at the BS."
    )
    ue_angle_spread_deg: float = _PROPAGATION(
        real(15.5, 0, 360), "Mean angle spread of a cluster at the UE."
    )
    cluster_delay_ns: float = _PROPAGATION(real(200.0, 0, 1e6), "Mean delay of a cluster.")
    path_delay_ns: float = _PROPAGATION(
        real(20.0, 0, 1e6), "Mean further delay of a path within its cluster."
    )
    delay_decay: float = _PROPAGATION(
        real(1.8, 0, 10), "A share of power falls as exp(-delay_decay * delay / mean delay)."
    )
    share_spread_db: float = _PROPAGATION(
        real(4.0, 0, 30), "Standard deviation of the log-normal factor on each share of power."
    )
    require_coverage: bool = _PROPAGATION(
        flag(True), "Draw a UE again if its best mean SNR is under the lowest MCS threshold."
    )
    coverage_bs_beams: int = _PROPAGATION(
        integer(0, 0, 1024),
        "Judge coverage by a BS codebook of this size, so that cells with different codebooks "
        "have the same UEs. 0 is the cell's own.",
        needs=_COVERAGE,
        since=2,
    )
    coverage_ue_beams: int = _PROPAGATION(
        integer(0, 0, 256), "The same for the UE's codebook.", needs=_COVERAGE, since=2
    )

    initial_rate_mbps: float = _RATES(
        real(2.0, 1e-12, 1e9), "Every UE's average rate at the start of a drop."
    )
    min_rate_mbps: float = _RATES(
        real(1e-6, 1e-12, 1e9), "A numerical floor under each average rate. It guarantees no rate."
    )
    mcs_efficiencies: tuple[float, ...] = _RATES(
        checked(_EFFICIENCIES, _mcs_column, low=1e-6, high=100),
        "Spectral efficiency of each MCS, in bit/s/Hz.",
    )
    mcs_thresholds_db: tuple[float, ...] = _RATES(
        checked(_THRESHOLDS_DB, _mcs_column, low=-100, high=100), "The SINR that each MCS needs."
    )
    tight_curve: tuple[float, float] = _RATES(
        checked((1.237, 1.952), _curve),
        "(a, b) of the curve a * ln(1 + SINR / b) that runs through the MCS table.",
    )
    upper_curve: tuple[float, float] = _RATES(
        checked((1.181, 1.253), _curve), "(a, b) of the curve that stays above the MCS table."
    )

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
        if self.sounding == "in-use" and not self.report_delay:
            raise InputError("report_delay must be at least 1 with sounding='in-use', not 0.")
        if self.blockers:
            checks.integer("With blockers, n_blocks", self.n_blocks, 1, MAX_LOSS_BLOCKS)
        self._check_traffic()
        self._warn_of_idle_fields()

    def _check_traffic(self) -> None:
        if not self.has_traffic:
            needy = [f"reward={self.reward!r}"] * (self.reward == "on-time")
            needy += [f"priority={self.priority!r}"] * (self.priority in QUEUE_PRIORITIES)
            if needy:
                raise InputError(
                    f"{' and '.join(needy)} cannot go with traffic='full-buffer'. Set traffic to "
                    f"'xr' or 'ftp', or change {'both' if needy[1:] else 'that field'}."
                )
        elif self.deadline_ms > BLOCK_MS * self.n_blocks:
            raise InputError(
                f"deadline_ms must be at most the drop's {BLOCK_MS * self.n_blocks:g} ms "
                f"(n_blocks={self.n_blocks}), not {self.deadline_ms:g}."
            )
        elif (packets := self.packets_per_block * self.packet_life) > MAX_PACKETS:
            cause = "frame_rate_hz" if self.traffic == "xr" else "load_mbps / file_mbit"
            raise InputError(
                f"A UE may get at most {MAX_PACKETS:,} packets within one deadline, not "
                f"{packets:,.0f}. Lower {cause} or deadline_ms."
            )

    def _warn_of_idle_fields(self) -> None:
        for name, about in FIELDS.items():
            value, needs = getattr(self, name), about.needs
            if needs and not needs.holds(self) and value != getattr(Config, name):
                shown = repr(value) if isinstance(value, str) else f"{value:g}"
                warnings.warn(f"{name}={shown} does nothing without {needs.text}.", stacklevel=4)

    @property
    def has_traffic(self) -> bool:
        """Whether data comes in packets, and can run out."""
        return self.traffic != "full-buffer"

    @property
    def has_exact_reports(self) -> bool:
        """Whether reports are neither late nor noisy."""
        return not (self.report_delay or self.report_noise)

    @property
    def adapts_links(self) -> bool:
        """Whether the MCS allows for something that the belief may miss."""
        hears_others = self.n_sites > 1 and self.link_adaptation == "expected-rate"
        return self.link_adaptation != "threshold" and (hears_others or not self.has_exact_reports)

    @property
    def knows_truth(self) -> bool:
        """Whether the BS's belief is the whole truth, so that no stream of its choice fails."""
        has_margins = self.margin_db or self.margin_step_db
        return self.has_exact_reports and not has_margins and self.n_sites == 1

    @property
    def is_ideal(self) -> bool:
        """Whether the cell is the paper's: the BS knows the truth, and data is endless."""
        return self.knows_truth and not self.has_traffic

    @property
    def packet_life(self) -> int:
        """The mega blocks in which a packet can be sent."""
        return int(self.deadline_ms // BLOCK_MS)

    @property
    def packets_per_block(self) -> float:
        """The mean number of packets that reach one UE in a mega block."""
        per_second = {"xr": self.frame_rate_hz, "ftp": self.load_mbps / self.file_mbit}
        return per_second.get(self.traffic, 0.0) * BLOCK_MS / 1000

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

    def method_beside(self, other: "Config") -> dict[str, Any]:
        """Return this cell's method fields, where they differ from those of `other`."""
        ours = {name: getattr(self, name) for name in METHOD_FIELDS}
        return {name: value for name, value in ours.items() if value != getattr(other, name)}

    def with_exact_knowledge(self) -> "Config":
        """Return the same cell and channels, with exact, instant reports and no margins."""
        return self.replace(**{name: getattr(Config, name) for name in KNOWLEDGE_FIELDS})

    def to_dict(self) -> dict[str, Any]:
        """Return every field, ready for JSON. `Config(**fields)` reads it back."""
        return asdict(self)


FIELDS: dict[str, About] = {item.name: item.metadata["about"] for item in fields(Config)}
FIELD_NAMES = tuple(FIELDS)
METHOD_FIELDS = tuple(name for name, about in FIELDS.items() if about.owner == "method")
FREE_FIELDS = tuple(name for name, about in FIELDS.items() if not about.group.shapes_channel)
"""The fields that act after the channel, and so can change on imported channels."""
FADING_FIELDS, KNOWLEDGE_FIELDS, TRAFFIC_FIELDS = (
    tuple(name for name, about in FIELDS.items() if about.group is group)
    for group in (_FADING, _KNOWLEDGE, _TRAFFIC)
)
WORLD_OPTIONS = ("arrivals", "attenuation")
ENV_OPTIONS = (
    *("task", "config", "channels", "split", "render_mode", "controls", "observation"),
    *WORLD_OPTIONS,
)


def check_names(names: Iterable[str], *others: str) -> None:
    """Refuse a name that is no field. `others` are the caller's own options, for the hint."""
    for name in names:
        if name not in FIELD_NAMES:
            hint = checks.suggestion(name, FIELD_NAMES + others)
            raise InputTypeError(
                f"{name!r} is not an option.{hint or ' docs/configuration.md lists them.'}"
            )


def check_field(name: str, value: Any) -> Any:
    """Return one field's value in plain form, if that field allows it."""
    return Config.__dataclass_fields__[name].metadata["check"](name, value)


def check_config(config: object) -> Config:
    """Return `config` if it is a Config."""
    if not isinstance(config, Config):
        raise InputTypeError(f"config must be a mmwave_gym.Config, not {type(config).__name__}.")
    return config


def holds_every_field(config: object) -> bool:
    """Tell a whole config, as any release saves one, from a dict of a few fields."""
    first = {name for name, about in FIELDS.items() if about.since == 1}
    return not isinstance(config, Mapping) or first <= set(config)
