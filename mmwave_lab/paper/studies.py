"""The paper's result figures, as curves of points to evaluate."""

from typing import Any, NamedTuple

import baselines


class Point(NamedTuple):
    """A baseline on a cell. These are all the fields that any study sets."""

    policy: str
    n_rf_chains: int
    n_ues: int = 10
    precoder: str = "zf"
    n_bs_beams: int = 32
    n_ue_beams: int = 4
    beam_pairs: int = 1
    coverage_bs_beams: int = 0
    coverage_ue_beams: int = 0

    @property
    def offline(self) -> bool:
        """Whether it belongs to the offline study, which has fewer drops."""
        return baselines.class_of(self.policy).has_size_limit


Curve = tuple[Point, ...]


class Study(NamedTuple):
    """One figure."""

    title: str
    axis: str  # the field of Point that runs along it
    curves: dict[str, Curve]
    versus: str  # what the second panel divides by
    reference: dict[str, Any]  # the fields of a Point that change to give that
    with_times: bool = False


def over_chains(policy: str = "offline", **cell: Any) -> Curve:
    """Sweep K up to U. With 16 UEs it stops at 8, past which the link sets are too many."""
    n_ues = cell.get("n_ues", 10)
    last = n_ues if n_ues <= 10 else 8
    return tuple(Point(policy, k, **cell) for k in (1, 2, 3, 4, 6, 8, 10) if k <= last)


def with_codebooks(n_bs_beams: int, n_ue_beams: int) -> Curve:
    """Sweep K on the UEs that the smallest codebooks cover, so that all curves have the same."""
    if (n_bs_beams, n_ue_beams) == (16, 4):
        return over_chains(n_bs_beams=16)
    sizes: dict[str, Any] = {"n_bs_beams": n_bs_beams, "n_ue_beams": n_ue_beams}
    return over_chains(**sizes, coverage_bs_beams=16, coverage_ue_beams=4)


def over_ues(policy: str, precoder: str) -> Curve:
    """Sweep U at K = 8. The offline curves stop where a drop takes ten seconds or so."""
    last = {"zf": 16, "none": 10}[precoder] if policy == "offline" else 30
    return tuple(Point(policy, 8, u, precoder) for u in (4, 8, 10, 12, 16, 20, 25, 30) if u <= last)


STUDIES = {
    "upper-bound": Study(
        "The feasible solution and its upper bound (U = 10, ZF)",
        "n_rf_chains",
        {"feasible": over_chains(), "upper curve": over_chains("offline-upper")},
        "feasible",
        {"policy": "offline"},
    ),
    "power": Study(
        "Equal and optimised power, with ZF and without (U = 10)",
        "n_rf_chains",
        {
            "optimised power, ZF": over_chains(),
            "equal power, ZF": over_chains("offline-equal"),
            "optimised power, no precoder": over_chains(precoder="none"),
            "equal power, no precoder": over_chains("offline-equal", precoder="none"),
        },
        "equal power, no precoder",
        {"policy": "offline-equal", "precoder": "none"},
    ),
    "conb": Study(
        "What the shared beam set (ConB) costs (ZF, optimised power)",
        "n_rf_chains",
        {
            f"U = {n_ues}, {label}": over_chains(policy, n_ues=n_ues)
            for n_ues in (8, 10, 16)
            for label, policy in (("ConB", "offline"), ("no ConB", "offline-no-conb"))
        },
        "ConB",
        {"policy": "offline"},
    ),
    "codebooks": Study(
        "Codebook sizes (U = 10, ZF, optimised power)",
        "n_rf_chains",
        {
            f"{bs} BS beams, {ue} UE beams": with_codebooks(bs, ue)
            for bs, ue in ((32, 8), (32, 4), (16, 8), (16, 4))
        },
        "16 and 4 beams",
        {"n_bs_beams": 16, "n_ue_beams": 4, "coverage_bs_beams": 0, "coverage_ue_beams": 0},
    ),
    "beam-pairs": Study(
        "One or two beam pairs for each UE (U = 10, ZF, optimised power)",
        "n_rf_chains",
        {"one pair": over_chains(), "two pairs": over_chains(beam_pairs=2)},
        "one pair",
        {"beam_pairs": 1},
    ),
    "water-filling": Study(
        "Water-filling and optimised power (U = 10, ZF)",
        "n_rf_chains",
        {
            "optimised power": over_chains(),
            "water-filling with the weights 1/R": over_chains("offline-water-filling"),
            "water-filling without them": over_chains("offline-unweighted"),
        },
        "optimised power",
        {"policy": "offline"},
    ),
    "online": Study(
        "The online schedulers (K = 8)",
        "n_ues",
        {
            f"{policy}, {label}": over_ues(policy, precoder)
            for precoder, label in (("zf", "ZF"), ("none", "no precoder"))
            for policy in ("offline", "heuristic", "round-robin")
        },
        "the heuristic, same precoder",
        {"policy": "heuristic"},
        with_times=True,
    ),
}
