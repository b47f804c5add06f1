"""The baselines beyond the ideal cell."""

import itertools

import numpy as np
import pytest

import baselines
from baselines.prediction import BlockPredictor
from mmwave_gym import TASKS, Config, transmit
from mmwave_gym.cell.cells import Cell
from mmwave_lab import evaluate


def blocks_and_allocations(name, config, seed=0, cell=None):
    cell, scheduler = cell or Cell(config), baselines.make(name, config)
    cell.start(seed)
    for _ in range(config.n_blocks):
        allocation = scheduler.schedule(block := cell.block())
        yield block, allocation
        cell.play(allocation)


def delivered(name, config, seed=0):
    cell = Cell(config)
    for _ in blocks_and_allocations(name, config, seed, cell):
        pass
    return cell.history.delivered[0]


@pytest.mark.parametrize("priority", ["proportional-fair", "m-lwdf", "max-weight"])
def test_a_priority_baseline_is_the_heuristic_under_that_priority(priority):
    config = TASKS["xr"].replace(n_blocks=30)
    own = delivered(priority, config)
    assert (own == delivered("heuristic", config.replace(priority=priority))).all()
    assert (own != delivered("heuristic", config)).any()


@pytest.mark.parametrize("name", ["round-robin", "random", "greedy", "best-beams", "sticky"])
@pytest.mark.parametrize("beam_pairs", [1, 2])
def test_no_stream_goes_to_a_ue_with_nothing_left(name, beam_pairs):
    config = TASKS["xr"].replace(n_ues=6, n_blocks=15, load_mbps=10, beam_pairs=beam_pairs)
    emptied = 0
    for block, allocation in blocks_and_allocations(name, config):
        left = block.backlog_mbit.copy()
        for links, rate in zip(
            allocation.links, transmit(block, allocation, config).rate, strict=True
        ):
            assert (left[block.ue_of[links[links >= 0]]] >= 1e-9).all()
            np.subtract.at(left, block.ue_of[links], rate * 0.005)
        emptied += ((left < 1e-9) & (block.backlog_mbit > 0)).sum()
    assert emptied > 5


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("optimal", {"traffic": "xr"}, "traffic must be 'full-buffer' for an offline optimum"),
        ("offline", {"traffic": "ftp"}, "traffic must be 'full-buffer' for an offline optimum"),
        ("bound", {"traffic": "xr"}, "traffic must be 'full-buffer' for bound"),
        ("bound", {"report_noise": 0.1}, "must be 0 for bound with ZF"),
        ("offline-upper", {"margin_db": 1}, "margin_db must be 0.0 for the paper's relaxations"),
        ("offline-no-conb", {"report_delay": 1}, "report_delay must be 0 for the paper's"),
        ("frame-search", {}, "traffic must be 'xr' or 'ftp' for a scheduler that knows deadlines"),
        ("m-lwdf", {}, "traffic must be 'xr' or 'ftp' for m-lwdf"),
    ],
)
def test_a_baseline_refuses_a_cell_on_which_it_means_nothing(name, fields, message):
    with pytest.raises(ValueError, match=message):
        baselines.make(name, Config(**fields))


def test_exact_knowledge_refuses_a_belief():
    with pytest.raises(ValueError, match="needs the true channel"):
        next(blocks_and_allocations("exact-knowledge", TASKS["walking"]))


@pytest.mark.parametrize(("name", "task"), [("sticky", "sounding"), ("predictive", "walking")])
def test_our_rules_beat_the_heuristic_on_their_tasks(name, task):
    logs = [
        np.log(delivered(name, TASKS[task], s) / delivered("heuristic", TASKS[task], s))
        for s in range(4)
    ]
    assert np.mean(logs) > np.log(1.12)


def test_under_sticky_ues_seldom_starve_on_a_frozen_report():
    def starves(name, seed):
        blocks = [block for block, _ in blocks_and_allocations(name, TASKS["sounding"], seed)]
        return (blocks[-1].delivered == blocks[50].delivered).any()

    counts = [sum(starves(name, seed) for seed in range(50)) for name in ("sticky", "heuristic")]
    assert 3 * counts[0] < counts[1]


@pytest.mark.parametrize(
    ("fields", "least", "most"),
    [({}, 0, 0.2), ({"report_delay": 3}, 0, 0.5), ({"fading": "phases"}, 0.9, 1.25)],
    ids=str,
)
def test_the_predictor_learns_what_can_be_learnt_and_knows_its_error(fields, least, most):
    config = TASKS["walking"].replace(n_blocks=70, **fields)
    truth, predictor, found = Cell(config.with_exact_knowledge()), None, []
    truth.start(0)
    for block, _ in blocks_and_allocations("heuristic", config):
        predictor = predictor or BlockPredictor(block, config.report_noise)
        guess, error = predictor.predict(block)
        missed = (np.abs(guess - truth.block(block.index).channel) ** 2).mean(axis=0)
        found.append((np.array([missed, error]) / block.mean_gain)[:, range(10), block.beam_of])
    missed, expected = np.mean(found[40:], axis=(0, 2))
    assert least < missed < most and expected == pytest.approx(missed, rel=0.35)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["sticky", "predictive", "predictive-tuned", "greedy-forecast"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"n_ues": 1, "n_rbls": 1, "report_delay": 20, "report_noise": 1e6},
        {"traffic": "xr", "beam_pairs": 2, "precoder": "none", "report_delay": 2},
        {"n_bs_antennas": 2, "n_bs_beams": 8, "report_noise": 1, "tx_power_dbm": 80},
    ],
    ids=str,
)
def test_our_rules_make_legal_allocations_on_any_cell(name, fields):
    assert np.isfinite(delivered(name, Config(n_blocks=12, **fields))).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["frame-aware", "frame-search"])
@pytest.mark.parametrize(
    "fields",
    [
        {"n_ues": 1, "n_rbls": 1, "deadline_ms": 5, "load_mbps": 1},
        {"beam_pairs": 2, "precoder": "none", "report_delay": 2, "n_rf_chains": 12},
        {"traffic": "ftp", "file_mbit": 0.1, "deadline_ms": 40},
    ],
    ids=str,
)
def test_the_deadline_rules_deliver_on_any_cell_with_traffic(name, fields):
    assert delivered(name, Config(**{"n_blocks": 12, "traffic": "xr"} | fields)).sum() > 0


@pytest.mark.parametrize(
    ("task", "ladder", "step"),
    [
        ("xr", ["greedy", "frame-aware", "frame-search"], 1.01),
        ("walking", ["predictive", "predictive-tuned"], 1.005),
        ("paper", ["greedy", "greedy-forecast"], 1.002),
    ],
)
def test_each_stronger_rule_beats_the_last(task, ladder, step):
    scores = [each.score for each in evaluate(ladder, drops=4, task=task).policies.values()]
    assert all(better > step * worse for worse, better in itertools.pairwise(scores))
