"""The paper's studies: their outputs, and the drops that they keep."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

from mmwave_gym import Config
from mmwave_gym.cell.cells import Cell
from mmwave_lab import evaluate
from mmwave_lab.cli import main
from mmwave_lab.experiments.store import Store
from mmwave_lab.paper import sensitivity
from mmwave_lab.paper.claims import CLAIMS, Claim, judge
from mmwave_lab.paper.measuring import cell_of, measure
from mmwave_lab.paper.readings import CHANGES, READINGS
from mmwave_lab.paper.studies import STUDIES, Point
from mmwave_lab.playing.players import BaselinePlayer
from mmwave_lab.playing.world import World

from helpers import DATA

TINY = ["--n-blocks", "12", "--n-rbls", "4", "--jobs", "1"]
CROWDED_LITERAL = READINGS["literal"].fields | {"n_ues": 30, "n_rf_chains": 8}


def test_every_claim_rests_on_points_of_its_study():
    assert {claim.study for claim in CLAIMS} == set(STUDIES)
    for claim in CLAIMS:
        points = {point for curve in STUDIES[claim.study].curves.values() for point in curve}
        for read in map(claim.under, READINGS.values()):
            assert read.above and read.below and {*read.above, *read.below} <= points


@pytest.mark.parametrize("name", STUDIES)
def test_all_curves_of_a_study_have_the_same_ues(name):
    base, first = Config(tx_power_dbm=-5), None  # So weak that many UEs are drawn again.
    for curve in STUDIES[name].curves.values():
        cell = Cell(cell_of(curve[-1], base))
        cell.start(0)
        places = cell.source.drops.position[0, :8]
        first = places if first is None else first
        np.testing.assert_array_equal(places, first)
        if curve[-1].n_ue_beams == 8 and curve[-1].n_bs_beams == 32:  # Its own would differ.
            cell = Cell(base.replace(n_ue_beams=8))
            cell.start(0)
            assert (cell.source.drops.position[0, :8] != first).any()


def test_drops_stored_with_other_ues_are_not_reused():
    for label, (point, *_) in STUDIES["codebooks"].curves.items():
        old = cell_of(point._replace(coverage_bs_beams=0, coverage_ue_beams=0), Config())
        same = old == cell_of(point, Config())
        assert same == (label == "16 BS beams, 4 UE beams")


def test_the_literal_reading_changes_the_cell_and_the_water_filling(tmp_path):
    command = ["reproduce", "water-filling", "--out", str(tmp_path), *TINY, "--drops", "1"]
    assert main([*command, "--reading", "both"]) == 0
    literal = Config(n_rf_chains=10, n_blocks=12, n_rbls=4, **READINGS["literal"].fields)
    found = evaluate(["offline-unweighted", "offline"], literal, drops=1).policies
    ratio = found["offline-unweighted"].gm_mbps / found["offline"].gm_mbps
    row = (tmp_path / "claims-water-filling-both.md").read_text().splitlines()[-1].split(" | ")
    assert row[6] == f"{ratio:.3f}" != row[2]
    assert (tmp_path / "water-filling-literal.png").is_file()


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"fading": "delays"}, [(67.5, 1.2), (41.2, 0.9)]),
        (CROWDED_LITERAL, [(36.7, 0.9), (15.5, 0.5)]),
        (CROWDED_LITERAL | {"precoder": "none"}, [(24.7, 0.5), (13.1, 0.3)]),
    ],
    ids=["delays", "literal", "literal-no-precoder"],
)
def test_the_readings_score_as_in_a_second_model_of_the_same_description(fields, expected):
    world = World(Config(**fields))
    for name, (mean, error) in zip(("heuristic", "round-robin"), expected, strict=True):
        gms = [drop.gm for drop in BaselinePlayer(name).play(world, range(60))]
        assert abs(np.mean(gms) - mean) < 3 * np.hypot(error, stats.sem(gms))


def test_sensitivity_compares_points_at_the_same_place():
    claims = sensitivity.claims_at_their_points()
    apart = [
        claim.text
        for claim in claims
        for above, below in claim.pairs
        if (above.n_ues, above.n_rf_chains) != (below.n_ues, below.n_rf_chains)
    ]
    assert len(claims) == 19 and apart == ["K = 6 over K = 10"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", CHANGES)
def test_no_change_leaves_a_field_of_a_study_idle(change):
    base = CHANGES[change].cell(Config())
    for claim in sensitivity.claims_at_their_points():
        assert cell_of(claim.above[0], base).require_coverage == base.require_coverage


def test_sensitivity_gives_the_factor_by_which_a_change_moves_a_ratio():
    def measure(drops, config):
        boost = {"offline-no-conb": 1.5 if config.line_of_sight else 1.2, "offline-unweighted": 0.8}
        return {
            p: boost.get(p.policy, 1) * np.ones((2, 1)) * np.arange(1, n + 1)
            for p, n in drops.items()
        }

    rows = sensitivity.run_sensitivity(measure, Config(), lambda point: 3 if point.offline else 5)
    assert len(rows) == 19 and sensitivity.draw_sensitivity(rows).axes
    for row in rows:
        expected = dict.fromkeys(CHANGES, 1.0)
        expected["Line of sight"] = 1.25 if row.claim.study == "conb" else 1
        expected["Unweighted water-filling"] = 0.8 if row.claim.study == "water-filling" else 1
        np.testing.assert_allclose(row.moves, np.outer(list(expected.values()), [1, 1, 1]))


def test_a_claim_takes_the_extreme_ratio_on_shared_drops():
    above, below = ([Point(policy, k) for k in (1, 2)] for policy in ("heuristic", "offline"))
    gm = [[1, 1, 100], [3, 3, 100], [2, 2], [2, 2]]
    measured = {
        point: np.array([row, row], float) for point, row in zip(above + below, gm, strict=True)
    }
    for smallest, value, at in ((True, 0.5, above[0]), (False, 1.5, above[1])):
        ratio, n_drops, point = judge(Claim("", "", 1, above, below, smallest), measured)
        assert (ratio.value, point, n_drops) == (value, at, 2)


def test_a_study_resumes_and_never_replaces_a_figure_unasked(tmp_path, capsys):
    command = ["reproduce", "Water-Filling", "--out", str(tmp_path), *TINY, "--drops"]
    assert main([*command, "2"]) == 0
    figure, stored = (
        (tmp_path / "water-filling.png").read_bytes(),
        sorted(tmp_path.glob("drops/*")),
    )
    assert "Water-filling over" in (tmp_path / "claims-water-filling.md").read_text()
    stored[0].unlink()
    stored[1].write_text("{")
    capsys.readouterr()
    assert main([*command, "2"]) == 0
    assert "40 of 42 drops" in capsys.readouterr().out
    assert main([*command, "1"]) == 2
    assert (tmp_path / "water-filling.png").read_bytes() == figure
    assert main([*command, "1", "--tx-power-dbm", "30", "--overwrite"]) == 0
    assert "0 of 21 drops" in capsys.readouterr().out


def test_a_point_scores_what_evaluate_gives(tmp_path):
    point, base = Point("offline", 2, n_ues=4, precoder="none"), Config(n_blocks=5)
    cell = base.replace(n_rf_chains=2, n_ues=4, precoder="none")
    expected = evaluate(["offline"], cell, drops=3).policies["offline"].gm_per_drop
    assert np.array_equal(
        measure({point: 3}, base, Store(tmp_path, "test"), jobs=1)[point][0], expected
    )


def test_drops_of_format_1_are_found_and_used(tmp_path, capsys):
    shutil.copytree(DATA / "drops-v1", tmp_path / "drops")
    (saved,) = (json.loads(path.read_text()) for path in tmp_path.glob("drops/*/0.json"))
    point = Point("heuristic", 8)
    found = measure({point: 1}, Config(), Store(tmp_path / "drops", "test"), jobs=1)[point]
    assert "of an earlier release, and assumed" in capsys.readouterr().out
    assert found[:, 0].tolist() == [saved["gm_mbps"], saved["ms_per_block"]]


@pytest.mark.parametrize(
    "arguments", ["conv", "--n-ues 5", "--drops 0", "--reading loose", "--task xr"]
)
def test_bad_input_writes_nothing(tmp_path, arguments):
    assert main(["reproduce", *arguments.split(), "--out", str(tmp_path)]) == 2
    assert not list(tmp_path.iterdir())
