"""The oracle itself, against answers that were worked out by brute force."""

import numpy as np
import pytest

from helpers.blocks import worked_cases
from oracles import ideal as oracle

HEURISTIC_CASES = [worked for worked in worked_cases() if "heuristic_steps" in worked[0]]


@pytest.mark.parametrize(("case", "block", "config"), HEURISTIC_CASES)
def test_the_oracle_reproduces_the_worked_heuristic(case, block, config):
    steps = case["heuristic_steps"]
    scores = oracle.coefficients(block, config).beam
    beams = oracle.top_beams(scores, block, config)
    links, power = oracle.inner_layers(block, beams, config)
    np.testing.assert_allclose(scores, steps["beam_coefficients"], atol=1e-6)
    assert beams.tolist() == steps["beams"]
    for rbl, served in enumerate(links >= 0):
        assert links[rbl, served].tolist() == steps["links"][rbl]
        np.testing.assert_allclose(power[rbl, served], steps["power"][rbl], atol=1e-6)
    throughput = oracle.transmit(block, links, power, config)
    np.testing.assert_allclose(throughput, case["throughput"]["heuristic"], atol=1e-6)
