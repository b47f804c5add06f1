"""Whole drops for the oracle to play, and cells to try."""

import itertools
from types import SimpleNamespace

import numpy as np

from mmwave_gym.cell.cells import Cell
from mmwave_gym.config import POWER_RULES, PRIORITIES


def assert_answers(found, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=2e-5, err_msg=name)


def new_packets(cells, index, cell=0):
    """The sizes [UEs][packets] of those that have just arrived in a cell."""
    left, born = cells.state.queues.left[cell], cells.state.queues.born[cell]
    return [row[(b == index) & (row > 0)].tolist() for row, b in zip(left, born, strict=True)]


def true_drop(config, seed, packets, channels=None):
    truth = Cell(config.with_exact_knowledge(), channels)
    truth.start(seed)
    return SimpleNamespace(
        channel=np.array([truth.block(t).channel for t in range(config.n_blocks)]),
        packets=packets,
        **{x: getattr(truth.block(0), x) for x in ("beam_of", "ue_of", "beam_gram", "mean_gain")},
    )


def mixed_cells():
    """Every inner layer under both precoders, with the other fields dealt out at random."""
    rng = np.random.default_rng(0)
    for precoder, selection, power in itertools.product(
        ("zf", "none"), ("coefficient", "greedy"), POWER_RULES
    ):
        if (precoder, power) == ("none", "convex"):
            continue  # A local search, which the oracle has no single answer for.
        for beam_pairs, traffic in (
            (1, "xr"),
            (2, "ftp"),
            (int(rng.integers(1, 3)), "full-buffer"),
        ):
            delay = int(rng.integers(3))
            yield {
                "precoder": precoder,
                "user_selection": selection,
                "power": power,
                "beam_pairs": beam_pairs,
                "traffic": traffic,
                "priority": str(rng.choice(PRIORITIES[: 2 if traffic == "full-buffer" else 5])),
                "report_delay": delay,
                "sounding": str(rng.choice(["all", "in-use"])) if delay else "all",
                "margin_db": float(rng.choice([-2, 0, 3])),
                "margin_step_db": float(rng.choice([1, 6])),
            }
