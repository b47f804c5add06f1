"""The paper's studies: their outputs, and the drops that they keep."""

import json
import shutil

import numpy as np
import pytest
from helpers import DATA

from mmwave_gym import Config
from mmwave_lab import evaluate
from mmwave_lab.cli import main
from mmwave_lab.paper.claims import CLAIMS, Claim, judge
from mmwave_lab.paper.store import measure
from mmwave_lab.paper.studies import STUDIES, Point

TINY = ["--n-blocks", "12", "--n-rbls", "4", "--jobs", "1"]


def test_every_claim_rests_on_points_of_its_study():
    assert {claim.study for claim in CLAIMS} == set(STUDIES)
    for claim in CLAIMS:
        points = {point for curve in STUDIES[claim.study].curves.values() for point in curve}
        assert claim.above and claim.below and {*claim.above, *claim.below} <= points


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
        sorted(tmp_path.glob("drops/*/*")),
    )
    assert "Water-filling over" in (tmp_path / "claims-water-filling.md").read_text()
    stored[0].unlink()
    stored[1].write_text("{")
    capsys.readouterr()
    assert main([*command, "2"]) == 0
    assert "26 of 28 drops" in capsys.readouterr().out
    assert main([*command, "1"]) == 2
    assert (tmp_path / "water-filling.png").read_bytes() == figure
    assert main([*command, "1", "--tx-power-dbm", "30", "--overwrite"]) == 0
    assert "0 of 14 drops" in capsys.readouterr().out


def test_a_point_scores_what_evaluate_gives(tmp_path):
    point, base = Point("offline", 2, n_ues=4, precoder="none"), Config(n_blocks=5)
    cell = base.replace(n_rf_chains=2, n_ues=4, precoder="none")
    expected = evaluate(["offline"], cell, drops=3).policies["offline"].gm_per_drop
    assert np.array_equal(measure({point: 3}, base, tmp_path, jobs=1)[point][0], expected)


def test_drops_of_format_1_are_found_and_used(tmp_path):
    shutil.copytree(DATA / "drops-v1", tmp_path / "drops")
    (saved,) = (json.loads(path.read_text()) for path in tmp_path.glob("drops/*/0.json"))
    point = Point("heuristic", 8)
    found = measure({point: 1}, Config(), tmp_path / "drops", jobs=1)[point]
    assert found[:, 0].tolist() == [saved["gm_mbps"], saved["ms_per_block"]]


@pytest.mark.parametrize("arguments", ["conv", "--n-ues 5", "--drops 0"])
def test_bad_input_writes_nothing(tmp_path, arguments):
    assert main(["reproduce", *arguments.split(), "--out", str(tmp_path)]) == 2
    assert not list(tmp_path.iterdir())
