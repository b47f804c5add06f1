"""The paper's numeric claims, each as a ratio between two curves of a study."""

from collections.abc import Mapping
from typing import NamedTuple

from mmwave_lab.paper.readings import READINGS, Reading
from mmwave_lab.paper.studies import STUDIES, Curve, Point, over_chains, over_ues, with_codebooks
from mmwave_lab.results.statistics import Estimate, Floats, estimate
from mmwave_lab.results.tables import markdown_table

GM, MILLISECONDS = range(2)
Measured = Mapping[Point, Floats]
"""For each point, [2, drops]: the GM and the time for a mega block."""


class Claim(NamedTuple):
    """The largest or the smallest ratio of two curves' means, as far as both go."""

    study: str
    text: str
    paper: float | None
    above: Curve
    below: Curve
    smallest: bool = False
    measure: int = GM

    @property
    def pairs(self) -> list[tuple[Point, Point]]:
        """The points that it divides. An offline curve can end before the other does."""
        return list(zip(self.above, self.below, strict=False))

    def under(self, reading: Reading) -> "Claim":
        """Return the claim as a reading takes it."""
        above, below = (tuple(map(reading.point, curve)) for curve in (self.above, self.below))
        return self._replace(above=above, below=below)


def _at(curve: Curve, value: int, axis: str = "n_rf_chains") -> Curve:
    return tuple(point for point in curve if getattr(point, axis) == value)


def _claims() -> list[Claim]:
    best, equal = over_chains(), over_chains("offline-equal")
    plain, plain_equal = over_chains(precoder="none"), over_chains("offline-equal", precoder="none")
    small, filled = with_codebooks(16, 4), over_chains("offline-water-filling")
    claims = [
        Claim(
            "upper-bound", "Upper over feasible, largest", None, over_chains("offline-upper"), best
        ),
        Claim(
            "power", "Optimised over equal power, no precoder, largest", 1.173, plain, plain_equal
        ),
        Claim("power", "ZF over no precoder, equal power, largest", 1.274, equal, plain_equal),
        Claim("power", "ZF and optimised power over neither, largest", 1.552, best, plain_equal),
        Claim("power", "Optimised over equal power, ZF, largest", 1.22, best, equal),
        Claim("power", "ZF over no precoder, optimised power, largest", 1.32, best, plain),
        Claim("power", "K = 6 over K = 10", 0.92, _at(best, 6), _at(best, 10)),
    ]
    for n_ues, gain in ((8, 1.165), (10, 1.182), (16, 1.201)):
        curves = over_chains("offline-no-conb", n_ues=n_ues), over_chains(n_ues=n_ues)
        claims.append(Claim("conb", f"No ConB over ConB, U = {n_ues}, largest", gain, *curves))
    for bs, ue, gain in ((32, 4, 1.21), (16, 8, 1.121), (32, 8, 1.385)):
        text = f"{bs} BS and {ue} UE beams over 16 and 4, largest"
        claims.append(Claim("codebooks", text, gain, with_codebooks(bs, ue), small))
    claims += [
        Claim("beam-pairs", "Two pairs over one, largest", 1.221, over_chains(beam_pairs=2), best),
        Claim(
            "water-filling",
            "Water-filling over optimised power",
            0.9,
            _at(filled, 10),
            _at(best, 10),
        ),
    ]
    for precoder, label, share, gain, slower in (
        ("zf", "ZF", 0.923, 3.386, 1.539),
        ("none", "no precoder", 0.902, 1.934, 2.249),
    ):
        ours, offline, turns = (
            over_ues(p, precoder) for p in ("heuristic", "offline", "round-robin")
        )
        crowded = _at(ours, 30, "n_ues"), _at(turns, 30, "n_ues")
        claims += [
            Claim(
                "online", f"Heuristic over offline, {label}, smallest", share, ours, offline, True
            ),
            Claim("online", f"Heuristic over round robin, {label}, largest", gain, ours, turns),
            Claim(
                "online", f"The same for run time, {label}", slower, *crowded, measure=MILLISECONDS
            ),
        ]
    curves = over_ues("heuristic", "zf"), over_ues("heuristic", "none")
    return [*claims, Claim("online", "Heuristic with ZF over without, largest", 1.473, *curves)]


CLAIMS = _claims()


def paired_ratio(
    measured: Measured, above: Point, below: Point, measure: int = GM
) -> tuple[Estimate, int]:
    """Return the ratio of two points' means on the drops that both played, and how many."""
    n_drops = min(measured[above].shape[1], measured[below].shape[1])
    return estimate(measured[above][measure, :n_drops], measured[below][measure, :n_drops]), n_drops


def judge(claim: Claim, measured: Measured) -> tuple[Estimate, int, Point]:
    """Return our ratio, the number of drops behind it, and the point where it is taken."""
    candidates = [
        (*paired_ratio(measured, above, below, claim.measure), above)
        for above, below in claim.pairs
    ]
    return (min if claim.smallest else max)(candidates, key=lambda each: each[0].value)


def place_of(claim: Claim, point: Point) -> str:
    """Return where a point lies on its study's axis."""
    by_ues = STUDIES[claim.study].axis == "n_ues"
    return f"U = {point.n_ues}" if by_ues else f"K = {point.n_rf_chains}"


def claims_table(studies: list[str], by_reading: Mapping[str, Measured]) -> str:
    """Return a Markdown table of the claims of some studies, under one reading or several."""
    headers, rows = ["Ratio of mean GM", "Paper"], []
    for name in by_reading:
        whose = "Ours" if len(by_reading) == 1 else name.capitalize()
        headers += [f"{whose} [95% interval]", "At", "Drops", "Paper's value is"]
    for claim in (claim for claim in CLAIMS if claim.study in studies):
        rows.append([claim.text, "no figure" if claim.paper is None else f"{claim.paper:.3f}"])
        for name, measured in by_reading.items():
            ratio, n_drops, point = judge(claim.under(READINGS[name]), measured)
            verdict = "-"
            if claim.paper is not None and ratio.low <= ratio.high:
                inside = "lower" if claim.paper < ratio.low else "inside"
                verdict = "higher" if claim.paper > ratio.high else inside
            rows[-1] += [f"{ratio:.3f}", place_of(claim, point), str(n_drops), verdict]
    gms = [each[GM] for measured in by_reading.values() for each in measured.values()]
    zeros = f"\n{sum(int((x == 0).sum()) for x in gms):,} of all the drops scored 0.\n"
    return markdown_table(headers, rows) + (zeros if not all(x.all() for x in gms) else "")
