"""Whole drops with late reports, margins and queues: the worked episodes, and the oracle's."""

import json
from collections import defaultdict
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import baselines
from mmwave_gym import Config, split_observation, transmit
from mmwave_gym.cell import queues
from mmwave_gym.cell.cells import Cell

from helpers import DATA
from helpers.blocks import channel_set, joined
from helpers.episodes import assert_answers, mixed_cells, new_packets, true_drop
from oracles import episode as oracle_episode

CASES = json.loads((DATA / "worked-episodes.json").read_text())["cases"]
ENV = "mmwave_gym:MmWave-v0"
pytestmark = pytest.mark.filterwarnings("ignore:.*does nothing")


def worked_drop(case):
    packets = [[[size] if size else [] for size in row] for row in case.get("arrived_mbit", [])]
    return SimpleNamespace(
        channel=joined(case["channel"]),
        beam_gram=joined(case["beam_gram"]),
        beam_of=np.array(case["beam_of"]),
        ue_of=np.array(case["ue_of"]),
        packets=packets,
    )


def worked_fields(case):
    # So few files that none comes by itself, and the test can hand in the case's own.
    traffic = (
        {"traffic": "ftp", "load_mbps": 1e-3, "file_mbit": 1e6} if "arrived_mbit" in case else {}
    )
    return case["options"] | traffic


@pytest.mark.parametrize("case", CASES)
def test_the_oracle_plays_the_worked_episodes(case):
    found = oracle_episode.play_drop(Config(**worked_fields(case)), worked_drop(case))
    assert_answers(found, case["heuristic"])


def hand_in(cells, packets):
    """Add packets [UEs][sizes] to the present mega block of the first cell."""
    for ue, sizes in enumerate(packets):
        index, state = int(cells.history.index[0]), cells.state
        state.backlog[0, ue] = queues.enqueue(state.queues, 0, ue, index, np.array(sizes))


@pytest.mark.parametrize("face", ["agent", "scheduler"])
@pytest.mark.parametrize("case", CASES)
def test_the_cell_plays_the_worked_episodes(case, face):
    drop, found = worked_drop(case), defaultdict(list)
    channels = channel_set(drop)
    config = channels.config(**worked_fields(case))
    if face == "agent":
        env = gym.make(ENV, config=config, channels=channels, split="all").unwrapped
        env.reset(seed=0)
        cells = env._cells
    else:
        cells = Cell(config, channels)
        cells.start(0)
    for t in range(config.n_blocks):
        if drop.packets:
            hand_in(cells, drop.packets[t])
        if face == "agent":
            cells._draw(cells.everyone)  # Observe again, now with the packets.
            env.step(cells.state.rankings.beam_total[0].copy())
            found["beams"].append(cells.plans.beams[0].copy())
        else:
            allocation = baselines.make("heuristic", config).schedule(cells.block())
            sent = transmit(cells.block(), allocation, config, true_channel=drop.channel[t])
            np.testing.assert_allclose(
                sent.throughput, case["heuristic"]["throughput"][t], atol=2e-5
            )
            cells.play(allocation)
            found["beams"].append(allocation.beams)
        for name, values in (cells.feedback | {"throughput": cells.history.throughput}).items():
            found[name].append(values[0].copy())
    totals = {name: found[name][-1] for name in ("due", "on_time") if drop.packets}
    assert_answers(found | totals, case["heuristic"])


@pytest.mark.parametrize(
    "fields", [*mixed_cells()], ids=lambda fields: "-".join(map(str, fields.values()))
)
def test_agents_and_schedulers_get_what_the_oracle_does(fields):
    sizes = {"n_ues": 4, "n_rf_chains": 2, "n_rbls": 10, "n_blocks": 6, "n_bs_beams": 8}
    load = {"load_mbps": 25, "frame_rate_hz": 150, "file_mbit": 0.1, "deadline_ms": 12}
    config = Config(fading="doppler", speed_kmh=1, **sizes | load | fields)
    seed = int.from_bytes(repr(fields).encode()) % 1009
    cell = Cell(config)
    cell.start(seed)
    env, heuristic = gym.make(ENV, config=config), baselines.make("heuristic", config)
    observation, found, packets = env.reset(seed=seed)[0], defaultdict(list), []
    for t in range(config.n_blocks):
        if config.has_traffic:
            packets.append(new_packets(cell, t))
        cell.play(heuristic.schedule(cell.block()))
        observation, *_, info = env.step(split_observation(observation).relative_coefficient)
        for name, values in (cell.feedback | {"throughput": cell.history.throughput}).items():
            np.testing.assert_array_equal(info[name], values[0], err_msg=name)
            found[name].append(info[name])
    expected = oracle_episode.play_drop(config, true_drop(config, seed, packets))
    found |= {name: found[name][-1] for name in ("due", "on_time") if packets}
    assert np.sum(found["throughput"]) > 0
    assert_answers(found, {name: expected[name] for name in found if name in expected})
